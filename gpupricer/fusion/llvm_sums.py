"""A CPU kernel's sums over its paths: the products of its features, or its accumulators."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from itertools import pairwise

from gpupricer.fusion.graph import Node
from gpupricer.fusion.kernel import Trace
from gpupricer.fusion.llvm_builder import TYPES, Builder
from gpupricer.fusion.neighbours import is_widened, neighbours, terms_of

# Sums are kept in this many lanes whatever the vector width, so the width changes no bit of them.
SUM_LANES = 8
# Accumulators are many, and in half as many lanes they stay in cache for longer.
ACCUMULATOR_LANES = SUM_LANES // 2
# The working space of each: those lanes, and a pair for what is scattered.
ACCUMULATOR_SPACE = ACCUMULATOR_LANES + 2
# Features are held for so many paths, and then multiplied. A pass over them makes up to this many products, whose sums
# stay in AVX2's registers, from a band of this many rows of the Gram matrix, so that each feature fetched is reused.
_HELD_PATHS, _PRODUCTS_AT_ONCE, _BAND = 128, 10, 3
_SUM, _PAIR = f"<{SUM_LANES} x double>", "<2 x double>"


class Sums(Builder):
    def __init__(self, trace: Trace, lanes: int, tile: int, register: int) -> None:
        """`register` is the float64s in which products are summed at a time."""
        super().__init__(lanes)
        self.register = register
        # The paths that share a pass through the code, from `position` on, and where among them the lanes start.
        self.tile, self.offset, self.is_staged = tile, "0", tile > lanes
        self.trace, self.neighbours, self.position = trace, neighbours(trace.schedule), ""
        self.total_lanes = ACCUMULATOR_LANES if trace.accumulates else SUM_LANES
        self.scatters = any(node.op == "accumulate" and node.args[0].varying for node in trace.schedule.live)
        self.total_type = f"<{self.total_lanes} x double>"
        # The present stage's accumulations: the place of each, and its sum before and after a trip.
        self.running: list[tuple[str, str, str]] = []
        if not trace.accumulates:
            self.allocated("totals", "float64", SUM_LANES * max(len(trace.pairs), 1))
            self.allocated("features", "float64", len(trace.features) * _HELD_PATHS)

    @contextmanager
    def stage(self) -> Iterator[None]:
        """Around the code for each vector of the tile."""
        if not self.is_staged:
            yield
            return
        before, phis, kind = self.label, len(self.lines) + 2, self.total_type
        with self.counting_from_0(str(self.tile), self.lanes) as self.offset:
            yield
            body = self.label
        for place, so_far, total in self.running:
            self.lines.insert(phis, f"{so_far} = phi {kind} [zeroinitializer, %{before}], [{total}, %{body}]")
            self.add_to(self.total(place), kind, total)
        self.running = []

    @contextmanager
    def summing(self, item: str, start: str, stop: str) -> Iterator[None]:
        """Around the code of one path. It is run for a range of them, whose sums go to the item's row."""
        pairs = "%accumulators" if self.trace.accumulates else str(len(self.trace.pairs))
        with self.counting("0", pairs) as pair:
            self.lines.append(f"store {self.total_type} zeroinitializer, ptr {self.total(pair)}")
            if self.scatters:
                self.lines.append(f"store {_PAIR} zeroinitializer, ptr {self.pair_of(pair)}")
        yield from self.over_paths(start, stop)
        with self.counting("0", pairs) as pair:
            total = self.emit(f"load {self.total_type}, ptr {self.total(pair)}")
            reduced = self.call(
                "double", f"vector.reduce.fadd.v{self.total_lanes}f64", "double 0.0", f"{self.total_type} {total}"
            )
            reduced = self.with_scattered(reduced, pair) if self.scatters else reduced
            slot = self.emit(f"add i64 {self.emit(f'mul i64 {item}, {pairs}')}, {pair}")
            address = self.element("%sums", "float64", slot)
            self.lines.append(f"store double {reduced}, ptr {address}")

    def with_scattered(self, total: str, accumulate: str) -> str:
        """What an accumulator got in its own pair, and in that of any before it."""
        own, with_earlier = (self.fetched(self.pair_of(accumulate), "float64", place) for place in ("0", "-1"))
        with_earlier = self.emit(
            f"select i1 {self.emit(f'icmp eq i64 {accumulate}, 0')}, double 0.0, double {with_earlier}"
        )
        return self.emit(f"fadd double {total}, {self.emit(f'fadd double {own}, {with_earlier}')}")

    def over_paths(self, start: str, stop: str) -> Iterator[None]:
        places = {node: place for place, node in enumerate(self.trace.features)}
        products = [(*sorted(places[node] for node in pair), number) for number, pair in enumerate(self.trace.pairs)]
        products.sort(key=lambda product: (product[0] // _BAND, product[1]))
        with self.counting(start, stop, _HELD_PATHS) as first:
            count = self.call("i64", "umin.i64", f"i64 {self.emit(f'sub i64 {stop}, {first}')}", f"i64 {_HELD_PATHS}")
            with self.counting("0", count, self.tile) as path:
                self.position = self.emit(f"add i64 {first}, {path}")
                yield
                with self.stage() if places else nullcontext():
                    for node, value in self.counted_features():
                        address = self.element(self.held_feature(places[node], path), "float64", self.offset)
                        self.lines.append(f"store {self.vector('float64')} {value}, ptr {address}, align 64")
            passes = math.ceil(len(products) / _PRODUCTS_AT_ONCE)
            for begin, end in pairwise(at * len(products) // max(passes, 1) for at in range(passes + 1)):
                with self.counting("0", str(SUM_LANES), self.register) as lane:
                    self.add_products(products[begin:end], lane, self.emit(f"add i64 {count}, {lane}"))

    def counted_features(self) -> Iterator[tuple[Node, str]]:
        """In float64, and 0 past the last path."""
        wide, first = self.vector("float64"), self.emit(f"add i64 {self.position}, {self.offset}")
        left = self.emit(f"sitofp i64 {self.emit(f'sub i64 %count, {first}')} to double")
        ramp = f"<{', '.join(f'double {lane}.0' for lane in range(self.lanes))}>"
        inside = self.emit(f"fcmp olt {wide} {ramp}, {self.splat(left, 'float64')}")
        for node in self.trace.features:
            chosen = f"{wide} {self.widened(node)}, {wide} zeroinitializer"
            yield node, self.emit(f"select {self.vector('bool')} {inside}, {chosen}")

    def add_products(self, products: Sequence[tuple[int, ...]], lane: str, stop: str) -> None:
        """To one register's lanes of their sums. A product is the places of its two features, and its own number."""
        kind = f"<{self.register} x double>"
        addresses = [self.element(self.total(str(number)), "float64", lane) for *_, number in products]
        starts = [self.emit(f"load {kind}, ptr {address}") for address in addresses]
        before, phis, totals = self.label, len(self.lines) + 2, [f"%sum{number}" for *_, number in products]
        with self.counting(lane, stop, SUM_LANES) as path:
            held = cache(lambda place: f"{kind} {self.emit(f'load {kind}, ptr {self.held_feature(place, path)}')}")
            updates = [
                self.call(kind, f"fmuladd.v{self.register}f64", held(row), held(column), f"{kind} {total}")
                for (row, column, _), total in zip(products, totals, strict=True)
            ]
            after = self.label
        self.lines[phis:phis] = [
            f"{total} = phi {kind} [{start}, %{before}], [{update}, %{after}]"
            for total, start, update in zip(totals, starts, updates, strict=True)
        ]
        self.lines += [f"store {kind} {total}, ptr {address}" for total, address in zip(totals, addresses, strict=True)]

    def held_feature(self, place: int, path: str) -> str:
        return self.element("%features", "float64", self.emit(f"add i64 {path}, {place * _HELD_PATHS}"))

    def write_accumulation(self, node: Node) -> None:
        """In a stage of several trips the sum stays in a register, since each would wait for the last one's store."""
        place, kind = self.name(node.args[0]), self.total_type
        if self.is_staged:
            so_far = f"%running{next(self.numbers)}"
            self.running.append((place, so_far, self.added(so_far, node, ACCUMULATOR_LANES)))
            return
        address, size = self.total(place), max(self.lanes // 4, ACCUMULATOR_LANES)
        held = self.shuffled(kind, self.emit(f"load {kind}, ptr {address}"), "splat (double -0.0)", range(size))
        total = self.added(held, node, size)
        if size > ACCUMULATOR_LANES:
            low, high = (self.part(_SUM, total, first, ACCUMULATOR_LANES) for first in (0, ACCUMULATOR_LANES))
            total = self.emit(f"fadd {kind} {low}, {high}")
        self.lines.append(f"store {kind} {total}, ptr {address}")

    def added(self, total: str, accumulation: Node, size: int) -> str:
        """A register at a time, and starting from the total, so that every term can be a multiply-add."""
        value = self.widened(accumulation.args[1])
        for first in range(0, self.lanes, size):
            part = self.part(self.vector("float64"), value, first, size)
            total = self.emit(f"fadd contract <{size} x double> {total}, {part}")
        return total

    def write_scattered_accumulation(self, node: Node) -> None:
        """A lane at a time, since two may meet. Neighbours are added at once, to the first one's `pair_of`."""
        together = self.neighbours.get(node, (node,))
        self.names[node] = self.widened(node.args[1])
        if not all(each in self.names for each in together):
            return
        size, first, last = len(together), together[0], together[-1]
        # In this order no value crosses between the halves of a register.
        order = sorted(range(self.lanes), key=lambda lane: (lane // 4, lane % size))
        mixed = [lane + part * self.lanes for lane in order for part in range(size)]
        values = self.shuffled(self.vector("float64"), self.names[first], self.names[last], mixed)
        by_lane = dict(zip(order, self.each_lane(values, "double", "values", size), strict=True))
        for lane, address in enumerate(self.lane_addresses(self.pair_of("0"), _PAIR, first.args[0])):
            self.add_to(address, f"<{size} x double>", by_lane[lane])

    def pair_of(self, accumulate: str) -> str:
        """What is scattered to an accumulator, and with it to the next one. The pairs follow all the totals."""
        return self.emit(f"getelementptr {_PAIR}, ptr {self.total('%accumulators')}, i64 {accumulate}")

    def lane_addresses(self, pointer: str, element: str, index: Node) -> Iterator[str]:
        """What the lanes share of an index is added once, to the pointer."""
        terms, offset = terms_of(index)
        own, *others = (term for term in terms if term.varying)
        for shared in () if others else (offset, *(self.names[term] for term in terms if not term.varying)):
            pointer = self.emit(f"getelementptr {element}, ptr {pointer}, i64 {shared}")
        own = index if others else own.args[0] if is_widened(own) else own
        for place in self.each_place(own):
            wide = self.emit(f"zext i32 {place} to i64") if own.dtype == "uint32" else place
            yield self.emit(f"getelementptr {element}, ptr {pointer}, i64 {wide}")

    def each_place(self, index: Node) -> Iterator[str]:
        return self.each_lane(self.name(index), TYPES[index.dtype], "places")

    def total(self, pair: str) -> str:
        return self.emit(f"getelementptr {self.total_type}, ptr %totals, i64 {pair}")
