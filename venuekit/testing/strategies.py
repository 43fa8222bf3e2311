"""Hypothesis strategies for venues' numbers and ids, and a state machine for any sequence rule."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from random import Random
from typing import Literal

try:
    import hypothesis
    from hypothesis import stateful
    from hypothesis import strategies as st
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "venuekit.testing.strategies needs Hypothesis, which comes with the `testing` extra: "
        "pip install 'venuekit[testing]'",
        name=error.name,
    ) from error

from venuekit.book.chain import Checks
from venuekit.book.rules import Checksum, SequenceRule
from venuekit.model.errors import UsageError, excerpt, suggest
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import EXACT, plain
from venuekit.testing.history import Ids
from venuekit.testing.sync_model import RECOVERY_UPDATES, SyncModel

__all__ = [
    "Ids",
    "check_checksum",
    "check_sequence_rule",
    "consecutive_histories",
    "histories",
    "id_range_histories",
    "names_previous_histories",
    "numbers",
    "spellings",
]

_MESSAGES_MIN = RECOVERY_UPDATES + 3
_MESSAGES_MAX = 30
_STEPS = 25
_FIRST_IDS = st.integers(1, 1000)
_FEW = st.integers(1, 4)
_JUMPS = st.sampled_from((1, 2, 7, 3000))
_UPS_AND_DOWNS = st.sampled_from((1, 2, 3, 7, 40, 0, -5, -500))
_SELDOM = st.sampled_from((False,) * 11 + (True,))


@st.composite
def numbers(draw: st.DrawFn) -> Decimal:
    """Prices and sizes: from 1e-12 to under 1e14, with up to 18 significant digits."""
    length = draw(st.integers(1, 18))
    digits = draw(st.integers(10 ** (length - 1), 10**length - 1))
    return Decimal(f"{digits}e{draw(st.integers(-12, 13)) - length + 1}")


def spellings(value: Decimal) -> st.SearchStrategy[str]:
    """JSON texts of exactly `value`: quoted or not, with trailing zeros or an exponent."""
    text = plain(value)
    padded = f"{text}{'' if '.' in text else '.'}0"
    forms = [text, padded, padded + "0" * 20, f"{value:e}", f"{value:E}".replace("+", "")]
    forms.append(f"{plain(value.scaleb(3, EXACT))}e-03")
    return st.sampled_from([f'"{form}"' for form in forms] + forms)


@st.composite
def histories(
    draw: st.DrawFn,
    next_ids: Callable[[st.DrawFn, int], Ids],
    *,
    start: st.SearchStrategy[int] = _FIRST_IDS,
) -> list[Ids]:
    """A venue's valid histories: a book with an id from `start`, then message after message.

    `next_ids(draw, last_id)` gives the ids of a message that may come after `last_id`.
    """
    history = [Ids(draw(start), snapshot=True)]
    # Counted down, since Hypothesis favours small numbers and short histories show little.
    for _ in range(_MESSAGES_MAX - draw(st.integers(0, _MESSAGES_MAX - 2 * _MESSAGES_MIN))):
        last_id = history[-1].sequence
        assert last_id is not None
        ids = next_ids(draw, last_id)
        if not isinstance(ids, Ids) or ids.sequence is None:
            raise UsageError(f"next_ids must return Ids with a sequence, not {excerpt(repr(ids))}.")
        history.append(ids)
    return history


def id_range_histories() -> st.SearchStrategy[list[Ids]]:
    """For `IdRange`: each update covers the next few ids."""
    return histories(lambda draw, last_id: Ids(last_id + draw(_FEW), first=last_id + 1))


def names_previous_histories(
    *, snapshots: Literal["stream", "rest"] = "stream"
) -> st.SearchStrategy[list[Ids]]:
    """For `NamesPrevious`. Ids jump, and with snapshots in the stream also stand still or fall.

    With REST snapshots, each update covers a range of ids.
    """

    def with_ranges(draw: st.DrawFn, last_id: int) -> Ids:
        first = last_id + draw(_JUMPS)
        return Ids(first + draw(_FEW) - 1, first=first, previous=last_id)

    def up_or_down(draw: st.DrawFn, last_id: int) -> Ids:
        return Ids(max(last_id + draw(_UPS_AND_DOWNS), 0), previous=last_id)

    return histories(with_ranges if _is_rest(snapshots) else up_or_down)


def consecutive_histories() -> st.SearchStrategy[list[Ids]]:
    """For `Consecutive`: ids rise by one, and now and then a snapshot starts them again at 1."""
    return histories(
        lambda draw, last_id: Ids(1, snapshot=True) if draw(_SELDOM) else Ids(last_id + 1)
    )


def check_sequence_rule(
    rule: SequenceRule,
    histories: st.SearchStrategy[Sequence[Ids]],
    *,
    snapshots: Literal["stream", "rest"] = "stream",
    examples: int = 200,
    seed: int | None = 0,
) -> None:
    """Run the real book under `rule`, over valid `histories` with and without faults.

    Raises AssertionError, with a short story of what happened, if the book is ever wrong while
    it says that it is synchronized, breaks with no cause, or does not recover. `snapshots` says
    where the venue's come from. With `seed=None` each run tries other cases.
    """
    if isinstance(rule, type) or not (hasattr(rule, "join") and hasattr(rule, "follow")):
        raise UsageError(
            f"A sequence rule is an instance with join() and follow(), not {excerpt(repr(rule))}."
        )
    if not isinstance(histories, st.SearchStrategy):
        raise UsageError("`histories` must be a strategy, such as `histories(next_ids)` gives.")
    # One REST snapshot holds the whole book, and the market soon runs past the edge of the other.
    limits = (1000, 5) if _is_rest(snapshots) else (0,)
    checks = [Checks(rule=rule, snapshot_limit=limit, low_water=3) for limit in limits]
    _run(checks, histories.map(_checked), examples, seed)


def check_checksum(
    checksum: Checksum,
    instrument: Instrument,
    *,
    depth: int,
    examples: int = 200,
    seed: int | None = 0,
) -> None:
    """As `check_sequence_rule`, for a book with no ids that is trimmed to `depth` levels.

    After a fault only the best `checksum.levels` have to be right. This shows that the checksum
    notices wrong books, not that it is the venue's: that takes real traffic.
    """
    if not 0 < checksum.levels <= depth:
        raise UsageError(f"The checksum needs from 1 to {depth} levels, not {checksum.levels}.")
    checks = Checks(
        rule=None,
        checksum=partial(checksum.compute, instrument),
        checksum_levels=checksum.levels,
        window=depth,
    )
    _run([checks], st.just([Ids(None)] * _MESSAGES_MAX), examples, seed)


def _is_rest(snapshots: str) -> bool:
    source = str(snapshots).strip().lower()
    if source not in ("stream", "rest"):
        choices = suggest(source, ("stream", "rest"))
        raise UsageError(f"Snapshots cannot come from {excerpt(snapshots)!r}. {choices}")
    return source == "rest"


def _checked(history: Sequence[Ids]) -> Sequence[Ids]:
    if len(history) < _MESSAGES_MIN or not all(
        isinstance(ids, Ids) and ids.sequence is not None for ids in history
    ):
        raise UsageError(
            f"A history is a list of at least {_MESSAGES_MIN} Ids, each with a sequence, not "
            f"{excerpt(repr(history))}. `histories(next_ids)` makes them."
        )
    return history


def _run(
    choices: Sequence[Checks],
    histories: st.SearchStrategy[Sequence[Ids]],
    examples: int,
    seed: int | None,
) -> None:
    fault = stateful.precondition(lambda machine: machine.faulty)

    class Machine(stateful.RuleBasedStateMachine):
        model: SyncModel
        between_steps = False

        @stateful.initialize(
            checks=st.sampled_from(choices),
            history=histories,
            market=st.integers(0, 255),
            faultless=st.sampled_from((False, False, True)),
        )
        def begin(
            self, checks: Checks, history: Sequence[Ids], market: int, faultless: bool
        ) -> None:
            self.model = SyncModel(checks, history, Random(market))
            self.faulty = not faultless

        def play(self) -> SyncModel:
            self.between_steps = False
            return self.model

        @stateful.invariant()
        def step_ended(self) -> None:
            self.between_steps = True

        @stateful.rule(count=_FEW, age=st.integers(0, 4), inside=st.booleans())
        def flow(self, count: int, age: int, inside: bool) -> None:
            model = self.play()
            model.move(count)
            model.answer(age, inside)
            model.deliver(len(model.wire))

        @stateful.rule(sent=_FEW, delivered=st.integers(0, 6))
        def lag(self, sent: int, delivered: int) -> None:
            self.play().move(sent)
            self.play().deliver(delivered)

        @stateful.rule(age=st.integers(0, 8), inside=st.booleans())
        def answer(self, age: int, inside: bool) -> None:
            self.play().answer(age, inside)

        @stateful.rule(
            event=st.sampled_from((SyncModel.probe, SyncModel.checkpoint, SyncModel.connect))
        )
        def tend(self, event: Callable[[SyncModel], None]) -> None:
            event(self.play())

        @fault
        @stateful.rule()
        def lose(self) -> None:
            self.play().lose()

        @fault
        @stateful.rule(later=st.integers(0, 3))
        def repeat(self, later: int) -> None:
            self.play().repeat(later)

        @fault
        @stateful.rule(later=st.integers(1, 3))
        def reorder(self, later: int) -> None:
            self.play().reorder(later)

        @fault
        @stateful.rule(history=histories)
        def restart(self, history: Sequence[Ids]) -> None:
            self.play().restart(history)

        @fault
        @stateful.rule(age=st.integers(0, 8))
        def misplace_snapshot(self, age: int) -> None:
            self.play().misplace_snapshot(age)

        def teardown(self) -> None:
            # Hypothesis comes here after a failure too, which a second one would hide.
            if self.between_steps:
                self.model.recover()

    inherited = hypothesis.settings()
    settings = hypothesis.settings(
        max_examples=examples,
        stateful_step_count=_STEPS,
        derandomize=False,
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
        report_multiple_bugs=False,
        # The model's own report says more than Hypothesis's list of steps.
        verbosity=hypothesis.Verbosity.quiet,
        phases=[phase for phase in inherited.phases if phase is not hypothesis.Phase.explain],
    )
    machine = Machine if seed is None else hypothesis.seed(seed)(Machine)
    stateful.run_state_machine_as_test(machine, settings=settings)
