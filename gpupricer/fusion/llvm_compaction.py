"""A CPU kernel whose loop drops the paths that are over, and packs the rest into full vectors.

A work item's paths go through the loop a stretch of trips at a time, and wait in memory between stretches. The kernel
proper then finds the loop's results there, in the paths' own order, so its sums are those of the plain loop.
"""

from gpupricer.fusion.graph import Node
from gpupricer.fusion.kernel import BLOCK, Trace
from gpupricer.fusion.llvm import Writer
from gpupricer.fusion.llvm_builder import TYPES

# A loop has about this many stretches. One with fewer trips than the second figure would not repay its packing.
_STRETCHES, _FEWEST_TRIPS = 32, 4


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


class CompactingWriter(Writer):
    def __init__(self, trace: Trace, lanes: int, loop: Node) -> None:
        super().__init__(trace, lanes)
        root = trace.schedule.blocks[trace.schedule.root]
        self.loop, self.before_loop, self.carried = loop, root[: root.index(loop)], trace.schedule.carried(loop)
        # The paths that go on, by their places in the work item, and how many there are.
        self.lines += [f"%going = alloca i64, i64 {BLOCK}", "%how_many = alloca i64"]
        self.lines += (f"%held{each.number} = alloca {TYPES[each.dtype]}, i64 {BLOCK}" for each, _, _ in self.carried)

    def write_paths(self, item: str, start: str, stop: str) -> None:
        self.start = self.position = start
        self.write_before_loop()
        first, last = (self.names[bound] for bound in self.loop.args[:2])
        # Even a loop of no trips has one stretch, which leaves its starts as its results.
        beyond = self.call("i64", "umax.i64", f"i64 {last}", f"i64 {self.emit(f'add i64 {first}, 1')}")
        trips = self.emit(f"udiv i64 {self.emit(f'sub i64 {beyond}, {first}')}, {_STRETCHES}")
        trips = self.call("i64", "umax.i64", f"i64 {trips}", f"i64 {_FEWEST_TRIPS}")
        # Whole vectors, since the kernel proper reads those.
        paths = self.emit(f"sub i64 {self.emit(f'add i64 {stop}, {self.lanes - 1}')}, {start}")
        paths = self.emit(f"and i64 {paths}, {-self.lanes}")
        self.lines.append(f"store i64 {paths}, ptr %how_many")
        with self.counting("0", paths) as place:
            self.lines.append(f"store i64 {place}, ptr {self.emit(f'getelementptr i64, ptr %going, i64 {place}')}")
        with self.counting(first, beyond, trips) as begin:
            end = self.call("i64", "umin.i64", f"i64 {last}", f"i64 {self.emit(f'add i64 {begin}, {trips}')}")
            is_first, count = self.emit(f"icmp eq i64 {begin}, {first}"), self.emit("load i64, ptr %how_many")
            self.lines.append("store i64 0, ptr %how_many")
            with self.counting("0", count, self.lanes) as number:
                self.write_stretch(begin, end, is_first, number, count)
        self.pairs_read.clear()
        super().write_paths(item, start, stop)

    def write_before_loop(self) -> None:
        """It is cheap to do again, and LLVM drops what is not used."""
        self.pairs_read.clear()
        self.write_nodes(self.before_loop)

    def write_stretch(self, begin: str, end: str, is_first: str, number: str, count: str) -> None:
        """For one vector of the paths that go on. Its spare lanes repeat the last of them."""
        indices, in_order = self.vector("uint64"), self.ramp
        wanted = self.emit(f"add {indices} {self.splat(number, 'uint64')}, {in_order}")
        last = self.splat(self.emit(f"sub i64 {count}, 1"), "uint64")
        is_real = self.emit(f"icmp ule {indices} {wanted}, {last}")
        numbers = self.emit(f"select {self.vector('bool')} {is_real}, {indices} {wanted}, {indices} {last}")
        self.ramp = places = self.gathered("%going", "uint64", numbers)
        self.write_before_loop()

        def resumed(carry: Node, start: Node) -> str:
            kind, held = self.vector(carry.dtype), self.gathered(f"%held{carry.number}", carry.dtype, places)
            return self.emit(f"select i1 {is_first}, {kind} {self.wide(start)}, {kind} {held}")

        self.write_trips(self.loop, begin, end, [resumed(carry, start) for carry, start, _ in self.carried])
        self.ramp = in_order
        for carry, _, _ in self.carried:
            self.scatter(self.names[carry], f"%held{carry.number}", carry.dtype, places)
        self.keep_living(places, is_real)

    def keep_living(self, places: str, is_real: str) -> None:
        flags, is_alive = self.vector("bool"), "zeroinitializer"
        for life in self.loop.value.lives:
            is_not_0 = self.emit(f"fcmp une {self.vector(life.dtype)} {self.names[life]}, zeroinitializer")
            is_alive = self.emit(f"or {flags} {is_alive}, {is_not_0}")
        goes_on = self.emit(f"and {flags} {is_alive}, {is_real}")
        counted = self.emit(f"zext {flags} {goes_on} to {self.vector('uint64')}")
        kept = self.emit("load i64, ptr %how_many")
        each = zip(self.each_lane(places, "i64", "places"), self.each_lane(counted, "i64", "values"), strict=True)
        for place, one_or_0 in each:
            self.lines.append(f"store i64 {place}, ptr {self.emit(f'getelementptr i64, ptr %going, i64 {kept}')}")
            kept = self.emit(f"add i64 {kept}, {one_or_0}")
        self.lines.append(f"store i64 {kept}, ptr %how_many")

    def write_loop(self, loop: Node) -> None:
        if loop is not self.loop:
            super().write_loop(loop)
            return
        place = self.emit(f"sub i64 {self.position}, {self.start}")
        for carry, _, _ in self.carried:
            address = self.emit(f"getelementptr {TYPES[carry.dtype]}, ptr %held{carry.number}, i64 {place}")
            self.names[carry] = self.emit(f"load {self.vector(carry.dtype)}, ptr {address}, align 4")
