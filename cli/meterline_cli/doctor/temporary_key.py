"""A key for one run, in the doctor's own workspace. Its secret is never shown or stored."""

from meterline.base.auth import Scope, keys
from meterline.base.clock import HOUR
from meterline.base.values.ids import new_id
from meterline.base.values.instants import parse
from meterline_cli import key_admin, workspace_admin
from meterline_cli.deployment import Deployment
from meterline_cli.doctor import AWS_TROUBLE, Result, failed, passed

WORKSPACE = "meterline-doctor"
"""Kept between runs, as the gateway can take minutes to accept a new workspace."""

_PREFIX = "doctor"


class TemporaryKey:
    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._name = new_id(_PREFIX, deployment.clock.now())
        self.may_exist = False

    def create(self) -> str:
        store = self._deployment.store
        self._deployment.enrol(
            workspace_admin.find(store, WORKSPACE) or workspace_admin.create(store, WORKSPACE)
        )
        secret = key_admin.new_secret()
        self.may_exist = True  # from before the write, whose reply may be lost
        key_admin.register(store, WORKSPACE, secret, [Scope.ADMIN], self._name)
        return secret

    def revoke(self) -> Result:
        store, stack = self._deployment.store, self._deployment.name
        try:
            for key in key_admin.every(store):
                if not key.revoked_at and (key.name == self._name or self._is_abandoned(key)):
                    key_admin.revoke(store, key.id)
        except AWS_TROUBLE as error:
            return failed(
                f"it could not be revoked: {error}",
                f"find {self._name} with `meterline keys list --workspace {WORKSPACE} --stack {stack}`,"
                f" and run `meterline keys revoke ID --stack {stack}`",
            )
        return passed("it is revoked")

    def _is_abandoned(self, key: keys.ApiKey) -> bool:
        """By a run that was killed outright. A newer key may be that of a run that is going on."""
        ours = key.workspace == WORKSPACE and key.name.startswith(f"{_PREFIX}_")
        return ours and parse(key.created_at) < self._deployment.clock.now() - HOUR
