"""The table of a subscription's states."""

import pytest

from venuekit.session.state import TRANSITIONS, SubscriptionState, Trigger


@pytest.mark.parametrize("state", SubscriptionState)
def test_only_whole_data_makes_a_subscription_whole(state):
    whole = {trigger for trigger, after in TRANSITIONS[state].items() if after.is_whole}
    harmless = {Trigger.ACKNOWLEDGED, Trigger.PROBED} if state.is_whole else set()
    assert whole == {Trigger.SYNCHRONIZED} | harmless


@pytest.mark.parametrize("state", SubscriptionState)
def test_a_loss_calls_for_a_new_request_and_an_interruption_does_not(state):
    assert not TRANSITIONS[state][Trigger.LOST].is_answered
    assert TRANSITIONS[state][Trigger.INTERRUPTED].is_answered
