"""Runs a program forwards and then backwards, and accumulates the output's derivative to each of the job's numbers."""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from gpupricer.fusion.control import lesser, loop, when
from gpupricer.fusion.derivatives.replay import Program, Replay, as_recorded
from gpupricer.fusion.derivatives.rules import OWN, RULES, active_nodes, places_read, risky_nodes
from gpupricer.fusion.derivatives.tape import Planner, TapePlan
from gpupricer.fusion.graph import Block, Memory, Node
from gpupricer.fusion.memory import TracedRows, accumulate
from gpupricer.fusion.traced import Traced
from gpupricer.fusion.tracer import Tracer

Adjoints = dict[Node, Traced]
State = dict[Node, Any]


def _element(rows: TracedRows, row: Any) -> Traced:
    """With no axes, as every value of a replay is."""
    return Traced(rows.xp, rows.load(row).node, rows.memory.dtype)


class _Tape:
    """Rows of nodes' values and of memories' contents. Each has its own scratch, which is dropped if never read."""

    def __init__(self, xp: Tracer, rows: int) -> None:
        self._xp, self._rows = xp, rows
        self._held: dict[Node | Memory, TracedRows] = {}

    def _space(self, what: Node | Memory, slots: int = 1) -> TracedRows:
        if what not in self._held:
            dtype = self._xp.real if what.dtype == "bool" else what.dtype
            self._held[what] = TracedRows.scratch(self._xp, self._rows * slots, 1, dtype)
        return self._held[what]

    def keep(self, node: Node, row: Any, value: Traced) -> None:
        self._space(node).store(row, value)

    def fetch(self, node: Node, row: Any) -> Traced:
        return self._xp.astype(_element(self._space(node), row), node.dtype)

    def copy(self, memory: Memory, row: Any, restores: bool) -> None:
        ends = [(TracedRows(self._xp, memory, 1), 0), (self._space(memory, memory.slots), row * memory.slots)]
        (source, start), (target, place) = ends[::-1] if restores else ends
        _for_each(self._xp, memory.slots, lambda slot: target.store(place + slot, source.load(start + slot)))


class _Pass(NamedTuple):
    """How a run through one scope treats the nodes on its tape, and whether the loops in it make their own tapes."""

    kept: Container[Node] = ()
    keep: Callable[[Node, Traced], None] | None = None
    fetch: Callable[[Node], Traced] | None = None
    tapes_loops: bool = False


def _for_each(xp: Tracer, count: int, do: Callable[[Traced], None]) -> None:
    loop(0, xp.asarray(count, dtype="uint64"), lambda number, _: do(number), None)


class Reverse(Replay):
    def __init__(self, program: Program, xp: Tracer, longest: Sequence[int], tape_slots: int) -> None:
        super().__init__(program, xp)
        self._active, self._risky = active_nodes(program), risky_nodes(program)
        self._plans = Planner(program, self._active, longest, tape_slots).plans
        # For each scope, its tape and then each level of checkpoints.
        self._tapes = {block: [_Tape(xp, plan.fan) for _ in range(plan.levels)] for block, plan in self._plans.items()}
        self._pass = _Pass()
        self._shadows: dict[Memory, TracedRows] = {}

    def forwards(self) -> Traced:
        root = self.program.root
        outside_branches = self.program.blocks[root]
        self._plans[root].kept.difference_update(outside_branches)
        with self._passing(self._keeping(root, 0)._replace(tapes_loops=True)):
            self.run(root, set(self.program.nodes))
        return self.values[self.program.outputs[0]]

    def backwards(self, place_of: Callable[[Traced], Traced]) -> None:
        """`place_of` takes the address of one of the job's numbers to that of its accumulator."""
        xp, root, self._place_of = self.xp, self.program.root, place_of
        for memory in dict.fromkeys(node.value for node in as_recorded(self._active) if node.op == "reload"):
            self._shadows[memory] = shadow = TracedRows.scratch(xp, memory.slots, 1, memory.dtype)
            _for_each(xp, memory.slots, partial(shadow.store, values=xp.asarray(0.0)))
        seed = {self.program.outputs[0]: xp.asarray(1.0)} if self.program.outputs[0] in self._active else {}
        with self._passing(self._fetching(root, 0)):
            self._pull(root, seed, self._plans[root])

    @contextmanager
    def _passing(self, how: _Pass) -> Iterator[None]:
        outer, self._pass = self._pass, how
        yield
        self._pass = outer

    def _keeping(self, block: Block, row: Any) -> _Pass:
        return _Pass(self._plans[block].kept, keep=lambda node, value: self._tapes[block][0].keep(node, row, value))

    def _fetching(self, block: Block, row: Any) -> _Pass:
        return _Pass(self._plans[block].kept, fetch=partial(self._tapes[block][0].fetch, row=row), tapes_loops=True)

    def visit(self, node: Node, only: Container[Node]) -> None:
        kept, keep, fetch, _ = self._pass
        if fetch and node in kept:
            self.values[node] = fetch(node)
            return
        super().visit(node, only)
        if keep and node in kept:
            keep(node, self.values[node])

    def evaluate(self, node: Node) -> Traced:
        return self.values[node.args[0]] if node.op == "watched" else super().evaluate(node)

    def wants_result(self, carry: Node, only: Container[Node]) -> bool:
        is_fetched = self._pass.fetch and self.program.result_of.get(carry) in self._pass.kept
        return super().wants_result(carry, only) and not is_fetched

    def repeat(self, node: Node, first: Traced, stop: Traced, state: State, only: Container[Node]) -> Any:
        plan = self._plans.get(node.value)
        if self._pass.tapes_loops and plan and not plan.is_empty:
            return self._taped(node, plan.levels - 1, first, stop, state, only)
        with self._passing(_Pass()):
            return super().repeat(node, first, stop, state, only)

    def _stretches(
        self, plan: TapePlan, level: int, first: Traced, stop: Traced
    ) -> tuple[Any, Callable[[Any], tuple[Any, Any]]]:
        """How many stretches of trips a level has, and a function from each one's number to its ends."""
        bits = level * (plan.fan.bit_length() - 1)
        count = (self.xp.maximum(first, stop) - first + (2**bits - 1)) >> bits
        return count, lambda number: (first + (number << bits), lesser(first + ((number + 1) << bits), stop))

    def _taped(self, node: Node, level: int, first: Traced, stop: Traced, state: State, only: Container[Node]) -> Any:
        """Run some trips of a loop, and fill its tape or, above level 0, its checkpoints."""
        body = node.value
        plan, tape = self._plans[body], self._tapes[body][level]

        def save(row: Traced, held: State) -> None:
            for carry in plan.carries if level else filter(plan.kept.__contains__, plan.carries):
                tape.keep(carry, row, held[carry])
            for memory in plan.memories if level or plan.keeps_memories else ():
                tape.copy(memory, row, restores=False)

        def trip(counter: Traced, held: State) -> State:
            save(counter - first, held)
            with self._passing(self._keeping(body, counter - first)):
                return self.trip(body, counter, held, only)

        def stretch(number: Traced, held: State) -> Any:
            save(number, held)
            with self._passing(_Pass()):
                return self.repeat(node, *ends(number), held, only)

        if not level:
            return loop(first, stop, trip, state)
        count, ends = self._stretches(plan, level, first, stop)
        return loop(0, count, stretch, state)

    def _untaped(
        self, node: Node, level: int, first: Traced, stop: Traced, pull: Callable[..., Any], state: Any
    ) -> Any:
        """The trips that `_taped` ran, from the last to the first."""
        body = node.value
        plan, tape = self._plans[body], self._tapes[body][level]

        def restore(row: Traced) -> State:
            for memory in plan.memories if level or plan.keeps_memories else ():
                tape.copy(memory, row, restores=True)
            return {carry: tape.fetch(carry, row) for carry in plan.carries if level or carry in plan.kept}

        def trip(forwards: Traced, adjoints: Any) -> Any:
            self.values[body.counter] = counter = first + stop - 1 - forwards
            self.values |= restore(counter - first)
            with self._passing(self._fetching(body, counter - first)):
                self.run(body, plan.kept | plan.redone)
                return pull(adjoints)

        def stretch(forwards: Traced, adjoints: Any) -> Any:
            number = count - 1 - forwards
            self._taped(node, level - 1, *ends(number), restore(number), plan.remade)
            return self._untaped(node, level - 1, *ends(number), pull, adjoints)

        if not level:
            return loop(first, stop, trip, state)
        count, ends = self._stretches(plan, level, first, stop)
        return loop(0, count, stretch, state)

    def _add(self, adjoints: Adjoints, node: Node, share: Traced) -> None:
        if node in self._active:
            share = self.xp.astype(share, node.dtype)
            adjoints[node] = adjoints[node] + share if node in adjoints else share

    def _pull(self, block: Block, adjoints: Adjoints, plan: TapePlan) -> None:
        """Pass the adjoints of a block's nodes back. Those of the job's numbers are accumulated, and never carried."""
        own = self.program.blocks[block]
        used = [*(arg for node in own for arg in node.args), *block.updates]
        loads = [node for node in used if node.op == "load"]
        for node in reversed(as_recorded(self._active.intersection([*own, *loads]))):
            if node.op == "loop":
                self._pull_loop(node, adjoints, plan)
            elif node.op == "store":
                shadow, address = self._shadows[node.value], self.values[node.args[0]]
                self._add(adjoints, node.args[1], _element(shadow, address))
                shadow.store(address, self.xp.asarray(0.0))
            elif node in adjoints and node.op != "result":
                self._pull_node(node, adjoints.pop(node), adjoints)

    def _pull_node(self, node: Node, adjoint: Traced, adjoints: Adjoints) -> None:
        xp, operands = self.xp, {**dict(enumerate(node.args)), OWN: node}
        if node.op == "load":
            accumulate(xp, self._place_of(self.values[node.args[0]]), adjoint)
        elif node.op == "watched":
            TracedRows(xp, node.value, 1).store(self.values[node.args[1]], adjoint)
        elif node.op == "reload":
            shadow, address = self._shadows[node.value], self.values[node.args[0]]
            shadow.store(address, _element(shadow, address) + adjoint)
        else:
            for arg, rule in zip(node.args, RULES[node.op], strict=True):
                if rule and arg in self._active:
                    share = rule(xp, adjoint, lambda place: self.values[operands[place]])
                    is_risky = node in self._risky and places_read(rule) and share.node.op != "select"
                    self._add(adjoints, arg, xp.where(adjoint == 0, 0.0, share) if is_risky else share)

    def _pull_loop(self, node: Node, adjoints: Adjoints, plan: TapePlan) -> None:
        """The sweep carries the adjoints of the loop's own carries, and of the nodes outside it that it uses."""
        program, active, body = self.program, self._active, node.value
        triples = [each for each in program.carried(node) if {each[0], program.result_of.get(each[0])} & active]
        inside = program.within(body)
        used = {source for each in inside & active if each not in body.carries for source in program.inputs(each)}
        used = used.union(update for _, _, update in triples) & active
        outside = as_recorded(each for each in used - inside if each.op not in ("load", "store"))

        def taken(source: Adjoints, nodes: Sequence[Node]) -> list[Traced]:
            return [source.pop(each) if each in source else self.xp.asarray(0.0, dtype=each.dtype) for each in nodes]

        def pull(state: tuple[list[Traced], list[Traced]]) -> tuple[list[Traced], list[Traced]]:
            own = dict(zip(outside, state[1], strict=True))
            for (_, _, update), adjoint in zip(triples, state[0], strict=True):
                self._add(own, update, adjoint)
            self._pull(body, own, self._plans.get(body, plan))
            return taken(own, [carry for carry, _, _ in triples]), taken(own, outside)

        def branch(state: Any) -> Any:
            # Its stores and loops have been run again already, in their order, but its values have not outlived that.
            only = {each for each in plan.kept | plan.redone if each.op not in ("store", "loop")}
            self.enter_branch(node, only)
            self.run(body, only)
            return pull(state)

        results = [program.result_of.get(carry, carry) for carry, _, _ in triples]
        state = taken(adjoints, results), taken(adjoints, outside)
        first, stop = (self.values[bound] for bound in node.args[:2])
        if body.repeats:
            state = self._untaped(node, self._plans[body].levels - 1, first, stop, pull, state)
        else:
            state = when(stop, branch, state)
        adjoints |= zip(outside, state[1], strict=True)
        for (_, start, _), adjoint in zip(triples, state[0], strict=True):
            self._add(adjoints, start, adjoint)
