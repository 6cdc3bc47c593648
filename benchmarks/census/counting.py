"""Count the kernels of a compiled program, and the bytes that they write, from XLA's text of it."""

import math
import re
from typing import NamedTuple

# These move no data and launch nothing.
_BOOKKEEPING = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast"),
    *("opt-barrier", "after-all", "add-dependency", "partition-id", "replica-id"),
}


class Work(NamedTuple):
    kernels: int = 0
    waits: int = 0  # times that the host must learn a value from the device before it can go on
    written: int = 0  # bytes

    def __add__(self, other):
        return Work(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))

    def times(self, number):
        return Work(*(number * amount for amount in self))


class _Instruction(NamedTuple):
    name: str
    sizes: list[int]  # of its results, in bytes
    opcode: str
    operands: list[str]
    line: str

    def calls(self, role):
        found = re.search(role + r"=(\{[^}]*\}|\S+)", self.line)
        return re.findall(r"%([\w.-]+)", found[1]) if found else []


def _sizes(shape):
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]", shape)
    return [math.prod(map(int, filter(None, axes.split(",")))) * int(bits or 8) // 8 for bits, axes in arrays]


def _parsed(line):
    name, rest = line.strip().removeprefix("ROOT ").split(" = ", 1)
    opcode = re.search(r" ([a-z][a-z-]*)\(", rest)
    operands = re.findall(r"%([\w.-]+)", rest[opcode.end() :].partition(")")[0])
    return _Instruction(name.lstrip("%"), _sizes(rest[: opcode.start()]), opcode[1], operands, line)


class Program:
    """The computations of a module, each as its instructions by name."""

    def __init__(self, text):
        self.computations, current = {}, None
        for line in text.splitlines():
            if opening := re.match(r"(ENTRY )?%([\w.-]+) .*\{$", line):
                current = self.computations[opening[2]] = {}
                self.entry = opening[2] if opening[1] else getattr(self, "entry", None)
            elif line == "}":
                current = None
            elif current is not None and re.match(r"\s+(ROOT )?%[\w.-]+ = ", line):
                instruction = _parsed(line)
                current[instruction.name] = instruction

    def work(self, same_gaps=True, computation=None):
        """Of one call. The filters' only conditionals ask whether all runs have the same gaps."""
        instructions = self.computations[computation or self.entry]
        return sum((self._of(one, instructions, same_gaps) for one in instructions.values()), Work())

    def _of(self, instruction, neighbours, same_gaps):
        if instruction.opcode in _BOOKKEEPING or instruction.opcode.endswith("-start"):
            return Work()
        if instruction.opcode == "while":
            return self.work(same_gaps, *instruction.calls("body")).times(self._turns(instruction))
        if instruction.opcode == "conditional":
            branches = instruction.calls("branch_computations")
            branches = branches or instruction.calls("false_computation") + instruction.calls("true_computation")
            return self.work(same_gaps, branches[same_gaps]) + Work(waits=1)
        if instruction.opcode == "call":
            return self.work(same_gaps, *instruction.calls("to_apply"))
        return Work(kernels=1, written=self._written(instruction, neighbours))

    def _turns(self, loop):
        if stated := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.line):
            return int(stated[1])
        # A TPU's compiler does not state it. A scan's condition is its counter against a constant.
        test = self.computations[loop.calls("condition")[0]].values()
        limits = [re.search(r"constant\((\d+)\)", one.line) for one in test if one.opcode == "constant"]
        if len(limits) != 1 or limits[0] is None or sum(one.opcode not in _BOOKKEEPING for one in test) > 1:
            raise ValueError(f"The number of turns of this loop is not known: {loop.line[:200]}")
        return int(limits[0][1])

    def _written(self, kernel, neighbours):
        """A result that is updated in place counts as the slice that changes."""
        source = neighbours[kernel.operands[0]] if kernel.opcode.endswith("-done") else kernel
        inside = self.computations[source.calls("calls")[0]] if source.calls("calls") else neighbours
        updates = [
            one
            for one in (inside.values() if source.calls("calls") else [source])
            if one.opcode == "dynamic-update-slice"
        ]
        sizes = list(kernel.sizes)
        for update in updates:
            if update.sizes[0] in sizes:
                sizes[sizes.index(update.sizes[0])] = inside[update.operands[1]].sizes[0]
        return sum(sizes)
