"""A CPU kernel whose loop drops the paths that are over, and packs the rest into full vectors.

A work item's paths go through the loop a stretch of trips at a time. After each, those that are over change places with
the last that go on. The kernel proper then fetches the loop's results in the paths' own order, so its sums are those of
the plain loop.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from gpupricer.fusion.graph import Block, Node
from gpupricer.fusion.kernel import BLOCK, Trace
from gpupricer.fusion.llvm_builder import TYPES
from gpupricer.fusion.llvm_stages import Moves, StagedWriter


def shrinking_loop(trace: Trace) -> Node | None:
    """The loop with `lives`, provided that a path's whole state is the real numbers that it carries."""
    schedule = trace.schedule
    if any(node.op in ("store", "reload", "tally") for node in schedule.live):
        return None
    for loop in (node for node in schedule.blocks[schedule.root] if node.op == "loop" and node.value.lives):
        carries = {carry for carry, _, _ in schedule.carried(loop)}
        if carries.issuperset(loop.value.lives) and all("float" in carry.dtype for carry in carries):
            return loop
    return None


class CompactingWriter(StagedWriter):
    def __init__(self, trace: Trace, lanes: int, tile: int, loop: Node) -> None:
        super().__init__(trace, lanes, tile)
        root = trace.schedule.blocks[trace.schedule.root]
        self.loop, self.before_loop, self.carried = loop, root[: root.index(loop)], trace.schedule.carried(loop)
        # For each place: its path, counted from the work item's first, and that path's state. The living come first.
        # A spare tile each keeps them from competing for the same cache sets.
        size = BLOCK + tile
        self.paths = self.allocated("paths", "uint64", size)
        self.held = {carry: self.allocated(f"held{carry.number}", carry.dtype, size) for carry, _, _ in self.carried}
        self.living, self.place_of = self.allocated("living", "uint64", 1), self.allocated("place_of", "uint64", BLOCK)
        self.packed_paths: str | None = None

    def write_paths(self, item: str, start: str, stop: str) -> None:
        self.start = self.position = start
        # Whole tiles, since the kernel proper reads those.
        paths = self.emit(f"sub i64 {self.emit(f'add i64 {stop}, {self.tile - 1}')}, {start}")
        paths = self.emit(f"and i64 {paths}, {-self.tile}")
        self.lines.append(f"store i64 {paths}, ptr {self.living}")
        with self.counting("0", paths) as place:
            self.lines.append(f"store i64 {place}, ptr {self.element(self.paths, 'uint64', place)}")
        with self.each_living_tile([(carry, start) for carry, start, _ in self.carried]):
            pass
        self.write_stretches()
        with self.counting("0", paths) as place:
            path = self.fetched(self.paths, "uint64", place)
            self.lines.append(f"store i64 {place}, ptr {self.element(self.place_of, 'uint64', path)}")
        super().write_paths(item, start, stop)

    def write_stretches(self) -> None:
        self.write_nodes([node for node in self.before_loop if not node.varying])
        first, last = (self.names[bound] for bound in self.loop.args[:2])
        # The root of twice the trips weighs the packings, which cost about one each, against trips wasted between them.
        every = self.emit(f"uitofp i64 {self.emit(f'sub i64 {last}, {first}')} to double")
        twice = self.emit(f"fadd double {every}, {every}")
        trips = self.emit(f"fptoui double {self.call('double', 'sqrt.f64', f'double {twice}')} to i64")
        with self.counting(first, last, trips) as begin:
            end = self.call("i64", "umin.i64", f"i64 {last}", f"i64 {self.emit(f'add i64 {begin}, {trips}')}")
            with self.each_living_tile(()):
                self.write_trips(self.loop, begin, end)
            self.drop_the_dead()

    @contextmanager
    def each_living_tile(self, moves: Moves) -> Iterator[None]:
        """What comes before the loop is cheap to do again. A last vector's spare lanes are paths that are over."""
        living = self.emit(f"load i64, ptr {self.living}")
        with self.counting("0", living, self.tile) as first:
            left = self.emit(f"sub i64 {living}, {first}")
            self.paths_in_tile = self.call("i64", "umin.i64", f"i64 {left}", f"i64 {self.tile}")
            self.packed_paths = self.element(self.paths, "uint64", first)
            self.slots = {carry: self.element(held, carry.dtype, first) for carry, held in self.held.items()}
            self.write_staged(self.before_loop, self.trace.schedule.root, moves)
            yield
        self.paths_in_tile, self.packed_paths, self.slots = str(self.tile), None, {}

    def lane_numbers(self, first: str) -> str:
        if self.packed_paths is None:
            return super().lane_numbers(first)
        kind, address = self.vector("uint64"), self.element(self.packed_paths, "uint64", self.offset)
        return self.emit(
            f"add {kind} {self.splat(first, 'uint64')}, {self.emit(f'load {kind}, ptr {address}, align 64')}"
        )

    def drop_the_dead(self) -> None:
        living = self.emit(f"load i64, ptr {self.living}")
        with self.counting("0", living) as number:
            place, is_over = self.emit(f"sub i64 {self.emit(f'sub i64 {living}, 1')}, {number}"), "true"
            for life in self.loop.value.lives:
                is_0 = self.emit(
                    f"fcmp oeq {TYPES[life.dtype]} {self.fetched(self.held[life], life.dtype, place)}, 0.0"
                )
                is_over = self.emit(f"and i1 {is_over}, {is_0}")
            with self.provided(is_over):
                # Frozen, so that LLVM does not step a pointer into each array on every trip, for a branch seldom taken.
                place = self.emit(f"freeze i64 {place}")
                last = self.emit(f"sub i64 {self.emit(f'load i64, ptr {self.living}')}, 1")
                self.lines.append(f"store i64 {last}, ptr {self.living}")
                self.swap(self.paths, "uint64", place, last)
                for carry, held in self.held.items():
                    self.swap(held, carry.dtype, place, last)

    def swap(self, array: str, dtype: str, *places: str) -> None:
        values = [self.fetched(array, dtype, place) for place in places]
        for place, value in zip(places, reversed(values), strict=True):
            self.lines.append(f"store {TYPES[dtype]} {value}, ptr {self.element(array, dtype, place)}")

    def entering(self, loop: Node, block: Block) -> Moves:
        return () if loop is self.loop else super().entering(loop, block)

    def write_loop(self, loop: Node) -> None:
        if loop is not self.loop:
            super().write_loop(loop)
            return
        results = {node.value for node in self.trace.schedule.live if node.op == "result"}
        first = self.element(self.place_of, "uint64", self.emit(f"sub i64 {self.position}, {self.start}"))
        with self.stage():
            places = self.emit(
                f"load {self.vector('uint64')}, ptr {self.element(first, 'uint64', self.offset)}, align 64"
            )
            for carry, held in self.held.items():
                if carry in results:
                    self.keep(carry, self.gathered(held, carry.dtype, places))
