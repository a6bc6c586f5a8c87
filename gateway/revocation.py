"""Refusing a lost or stolen device, and trusting it again."""

from gateway.store import Store
from planner.plan import InputError, Plan


def set_revoked(store: Store, plan: Plan, device: int, revoked: bool, now_s: int) -> None:
    """A device of an earlier revision still has a good key, so it can be revoked too."""
    if not 1 <= device <= plan.last_device:
        raise InputError(f"there is no device {device}. The last is {plan.last_device}.")
    if revoked:
        store.revoke(device, now_s)
    else:
        store.reinstate(device)
