from meterline.audit import Audit
from meterline.audit.run import run


def audit(stack, repair=False, settle=0):
    """What the audit finds, in its own words."""
    findings = []
    run(Audit(stack.store, repair, settle, findings.append), lambda *_: None)
    return [each.what for each in findings]
