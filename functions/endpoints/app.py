"""Manages webhook endpoints, and lists and resends messages."""

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.base.storage import Planned
from meterline.base.values.changes import Changes
from meterline.base.webhooks import endpoints, message_lists, messages
from meterline.base.webhooks.endpoints import ENDPOINTS, Endpoint, EndpointFields, EndpointReply
from meterline.base.webhooks.message_lists import Iterated
from meterline.base.webhooks.messages import MESSAGES, MessageReply, Resend
from meterline.billing.statements.message_data import data_of

handler = Api()


@handler.route("POST", "/v1/webhooks/endpoints", Scope.ADMIN, status=201)
def create_endpoint(request: Request, body: EndpointFields) -> Planned[Endpoint]:
    """Create an endpoint. Only this reply shows its secret."""
    return endpoints.creating(request.store, request.workspace, body, request.runtime.allow_loopback)


@handler.route("GET", "/v1/webhooks/endpoints", Scope.READ)
def list_endpoints(request: Request, query: message_lists.EndpointsQuery) -> Iterated[EndpointReply]:
    """List endpoints, oldest first."""
    return message_lists.list_endpoints(request.store, request.workspace, query)


@handler.route("GET", "/v1/webhooks/endpoints/{id}", Scope.READ)
def get_endpoint(request: Request) -> EndpointReply:
    """Get an endpoint."""
    return ENDPOINTS.get(request.store, request.workspace, request.path()).value.shown


@handler.route("PUT", "/v1/webhooks/endpoints/{id}", Scope.ADMIN)
def update_endpoint(request: Request, body: Changes[EndpointFields]) -> Planned[EndpointReply]:
    """Change the fields that are given. Retries use the new URL and secret."""
    return endpoints.updating(
        request.store, request.workspace, request.path(), body, request.runtime.allow_loopback
    )


@handler.route("DELETE", "/v1/webhooks/endpoints/{id}", Scope.ADMIN, status=204)
def delete_endpoint(request: Request) -> Planned[None]:
    """Delete an endpoint. Its pending deliveries fail."""
    return Planned([ENDPOINTS.get(request.store, request.workspace, request.path()).delete()], None)


@handler.route("GET", "/v1/webhooks/messages", Scope.READ)
def list_messages(request: Request, query: message_lists.MessagesQuery) -> Iterated[MessageReply]:
    """List messages with their attempts, newest first."""
    return message_lists.list_messages(request.store, request.workspace, query, data_of)


@handler.route("GET", "/v1/webhooks/messages/{id}", Scope.READ)
def get_message(request: Request) -> MessageReply:
    """Get a message with its attempts."""
    message = MESSAGES.get(request.store, request.workspace, request.path()).value
    return messages.shown(request.store, request.workspace, message, data_of)


@handler.route("POST", "/v1/webhooks/messages/{id}/resend", Scope.ADMIN, status=202)
def resend_message(request: Request, body: Resend | None) -> Planned[MessageReply]:
    """Send a message again, under the same id, to every endpoint that wants it or to one."""
    return messages.resending(request.store, request.workspace, request.path(), body or Resend(), data_of)
