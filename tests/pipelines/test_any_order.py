"""Any order of nights, withdrawals, opt-outs, erasures and rollbacks, on the rules alone.

The machine stands in for the store and for MLflow, and calls the rules as the stages do. Apart from
the records, it keeps what each model has truly learnt from and how it truly measured.
"""

from dataclasses import dataclass, replace
from datetime import datetime

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

from pipelines.policy.decision import decide
from pipelines.policy.versions import (
    Period,
    knew_a_forgotten_user,
    plan_training,
    why_not_candidate,
    why_not_restore,
)
from pipelines.store.lineage import (
    Situation,
    Sources,
    Standing,
    dumps_read,
    from_tags,
    opt_out_digest,
    standing_tags,
    to_tags,
)
from tests.records import SETTINGS, beside, day, dump, fit, table, tables, version

USERS = set("abcdef")
QUALITIES = st.sampled_from(["good", "good", "good", "wrecked", "not finite", "unmeasured"])


@dataclass(frozen=True)
class Truth:
    """What a model and its ancestors have learnt from: readings of dumps, and users."""

    readings: frozenset
    users: frozenset
    until: datetime
    quality: str


class Nights(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.today, self.clock = 0, 0
        self.ledger, self.opted_out, self.forgotten = {}, set(), set()
        self.tags, self.truths, self.champion, self.published = {}, {}, None, []
        self.take_in("first")

    def take_in(self, name, **changes):
        self.clock += 1
        self.ledger[name] = dump(name, self.clock, **changes)

    def readings(self):
        accepted = [each for each in self.ledger.values() if each.status == "accepted"]
        return frozenset((each.id, each.ingested) for each in accepted)

    def users(self):
        return frozenset(USERS - self.opted_out - self.forgotten)

    def situation(self, as_of):
        erasures = len(self.forgotten)
        digest = opt_out_digest(sorted(self.opted_out), erasures)
        ledger = sorted(self.ledger.values(), key=lambda each: each.ingested)
        return Situation(as_of=as_of, opted_out=digest, erasures=erasures, dumps=ledger)

    def record(self, number):
        return from_tags(number, self.tags[number]) if number in self.tags else None

    def set_standing(self, number, **changes):
        self.tags[number] |= standing_tags(replace(self.record(number).standing, **changes))

    def assert_may_serve(self, number, as_of):
        truth = self.truths[number]
        assert truth.readings <= self.readings()
        assert truth.users <= self.users()
        assert truth.until <= as_of
        assert truth.quality == "good"

    def train(self, now, quality, cases):
        """Reuse or register a version, as `prepare` and `train` do, and return its number."""
        fingerprint = repr((sorted(self.readings()), sorted(self.users()), now.as_of))
        for number in reversed(self.tags):
            known = self.record(number)
            if known.fingerprint == fingerprint and not why_not_candidate(known, now):
                return number

        def count(starts):
            return [Period(start, cases, cases) for start in starts]

        plan = plan_training(SETTINGS, self.record(self.champion), now, [], count)
        number, parent = str(len(self.truths) + 1), self.record(plan.parent)
        truth = Truth(self.readings(), self.users(), now.as_of, quality)
        measurement = {"is_finite": quality != "not finite"}
        if parent:
            self.assert_may_serve(plan.parent, now.as_of)
            assert parent.learnt_until <= datetime.fromisoformat(plan.holdout)
            measurement |= {"held_out_since": datetime.fromisoformat(plan.holdout)}
            measurement |= beside(number=plan.parent)
        judged = 29 if quality == "unmeasured" else 500
        figures = table(0.5 if quality == "wrecked" else 1.1, cases=judged)
        sources = Sources(
            until=now.as_of,
            opted_out=now.opted_out,
            erasures=now.erasures,
            dumps=dumps_read(now.dumps),
        )
        lineage = version(
            figures=dict.fromkeys(tables(), figures),
            standing=Standing(),
            measurement=measurement,
            fingerprint=fingerprint,
            as_of=now.as_of,
            full_as_of=parent.full_as_of if parent else now.as_of,
            sources=sources,
            fit=fit(cases=judged, parent=plan.parent),
        )
        self.tags[number], self.truths[number] = to_tags(lineage), truth
        return number

    @rule(
        quality=QUALITIES,
        days=st.sampled_from([1, 1, 1, 0, 8, -2]),
        cases=st.sampled_from([500, 5]),
    )
    def night(self, quality, days, cases):
        now = self.situation(day(self.today + days))
        self.today += max(days, 0)
        number = self.train(now, quality, cases)
        for each in list(self.tags):
            if knew_a_forgotten_user(self.record(each), now):
                del self.tags[each]
        is_overtaken = bool(self.published) and self.published[-1][0] > now.as_of
        champion = self.record(self.champion)
        decision = decide(SETTINGS.promote, self.record(number), champion, now, [], is_overtaken)
        for lineage in filter(None, [decision.candidate, decision.serving]):
            self.tags[lineage.version] |= standing_tags(lineage.standing)
        self.champion = decision.champion and decision.champion.version

        serving = decision.serving and decision.serving.version
        if serving:
            self.assert_may_serve(serving, now.as_of)
        if self.truths[number].quality == "good" and decision.outcome != "rolled back":
            assert serving == number  # Nothing keeps a sound successor out.
        if not is_overtaken:
            assert self.champion == serving
            self.published.append((now.as_of, serving))
        assert all(self.truths[each].users.isdisjoint(self.forgotten) for each in self.tags)

    @precondition(lambda self: len(self.published) > 1)
    @rule(data=st.data())
    def rollback(self, data):
        as_of, number = data.draw(st.sampled_from(self.published[:-1]))
        self.published.append((as_of, number))
        if self.champion in self.tags and self.champion != number:
            self.set_standing(self.champion, is_rolled_back=True)
        lineage, self.champion = self.record(number), None
        if lineage and not why_not_restore(lineage, self.situation(as_of)):
            self.assert_may_serve(number, as_of)
            self.set_standing(number, is_rolled_back=False)
            self.champion = number

    @rule()
    def ingest(self):
        self.take_in(f"dump-{self.clock}")

    @rule(data=st.data(), action=st.sampled_from(["withdraw", "readmit", "reread"]))
    def change_a_dump(self, data, action):
        known = self.ledger[data.draw(st.sampled_from(sorted(self.ledger)))]
        if action == "withdraw":
            self.ledger[known.id] = known.model_copy(update={"status": "withdrawn"})
        elif action == "readmit" and known.status == "withdrawn":
            self.take_in(known.id)
        elif action == "reread" and known.status == "accepted":
            self.take_in(known.id, rereads=known.rereads + 1)

    @rule(user=st.sampled_from(sorted(USERS)))
    def opt_out_or_back_in(self, user):
        self.opted_out ^= {user}

    @rule(user=st.sampled_from(sorted(USERS)))
    def forget(self, user):
        self.forgotten.add(user)


TestNights = Nights.TestCase
TestNights.settings = settings(
    max_examples=150, stateful_step_count=30, derandomize=True, database=None, deadline=None
)
