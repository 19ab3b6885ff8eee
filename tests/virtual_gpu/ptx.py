"""PTX as C, statement by statement. Anything that is not known here is an error."""

import re
import struct
from dataclasses import dataclass, field
from pathlib import Path


class UnknownPtx(AssertionError):
    pass


@dataclass
class Entry:
    name: str
    parameters: list = field(default_factory=list)  # (type, size, offset)
    shared: list = field(default_factory=list)  # sizes
    local_bytes: int = 0
    registers: int = 0
    most_threads: int = 1024


def translate(ptx):
    """The C source, and each entry by name."""
    if re.search(r"^\s*(\.\w+ )*\.func\b", ptx, re.M):
        raise UnknownPtx("a device function that was not inlined")
    source, entries = [Path(__file__).with_name("runtime.c").read_text()], {}
    for found in re.finditer(r"\.entry (\w+)\((.*?)\)(.*?)^\{$(.*?)^\}$", ptx, re.S | re.M):
        kernel = _Kernel(*found.groups()[:3])
        source.append(kernel.translate(found[4], ptx.count("\n", 0, found.start(4)) + 1))
        entries[found[1]] = kernel.entry
    return "\n".join(source), entries


_BINARY = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%"}
_BINARY |= {"and": "&", "or": "|", "xor": "^"}
_ORDERED = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_SPECIAL = {"%tid.x": "l->thread", "%ntid.x": "l->threads"}
_SPECIAL |= {"%ctaid.x": "l->block", "%nctaid.x": "l->blocks"}
_SPECIAL |= {"%globaltimer_lo": "l->clocks[l->thread]"}
_ROUNDING = {"rmi": "floor", "rpi": "ceil", "rzi": "trunc", "rni": "rint"}
_SPACES = {"shared": "SHARED", "local": "LOCAL"}
_TYPE = re.compile(r"[usb](8|16|32|64)|f32|f64|pred")


def _c(kind):
    return "u64" if kind == "pred" else kind.replace("b", "u")


def _bits(kind):
    return int(kind[1:])


def _wider(kind):
    return f"{kind[0]}{2 * _bits(kind)}".replace("s128", "__int128").replace("u128", "__uint128_t")


class _Kernel:
    def __init__(self, name, parameters, directives):
        self.entry, self.symbols, self.places, self.yields = Entry(name), {}, {}, 0
        offset = 0
        for text in parameters.split(","):
            found = re.fullmatch(
                r"\s*\.param (?:\.align \d+ )?\.(\w+) "
                r"(?:\.ptr (?:\.global )?\.align \d+ )?(\w+)(?:\[(\d+)\])?\s*",
                text,
            )
            if not found:
                raise UnknownPtx(text)
            size = int(found[3] or _bits(found[1]) // 8)
            self.entry.parameters.append(("struct" if found[3] else found[1], size, offset))
            self.symbols[found[2]] = offset
            offset += -(-size // 8) * 8
        if most := re.search(r"\.maxntid (\d+)", directives):
            self.entry.most_threads = int(most[1])

    def translate(self, body, first_line):
        lines = []
        for self.line, text in enumerate(body.split("\n"), first_line):
            for statement in text.partition("//")[0].split(";"):
                statement = " ".join(statement.split())
                statement = re.sub(r"^\{ ?|^\}$", "", statement)
                if statement:
                    lines.append(self.statement(statement))
        self.entry.registers = len(self.places)
        cases = "".join(f"case {k}: goto resume{k};" for k in range(1, self.yields + 1))
        name = self.entry.name
        return (
            f"static s64 thread_{name}(Launch* l, Register* R) {{\n"
            f"switch (l->resume[l->thread]) {{{cases}}}\n"
            + "\n".join(lines)
            + "\nreturn DONE;\n}\n"
            f"void {name}(Launch* l) {{ run_block(l, thread_{name}, {len(self.places)}); }}\n"
        )

    def statement(self, text):
        if text.endswith(":"):
            return f"{text.lstrip('$')};"
        if text.startswith((".reg ", ".pragma ")):
            return ""
        if found := re.fullmatch(r"\.(shared|local) \.align \d+ \.(\w+) (\w+)(?:\[(\d+)\])?", text):
            size = int(found[4] or 1) * _bits(found[2]) // 8
            if found[1] == "shared":
                self.entry.shared.append(size)
            else:
                self.entry.local_bytes = size
            self.symbols[found[3]] = (len(self.entry.shared) if found[1] == "shared" else 1) << 24
            return ""
        if guard := re.fullmatch(r"@(!?%\w+) (.*)", text):
            return f"if ({self.read(guard[1], 'pred')}) {{ {self.statement(guard[2])} }}"
        name, _, rest = text.partition(" ")
        op, *words = name.split(".")
        kinds = [word for word in words if _TYPE.fullmatch(word)]
        mode = ".".join(word for word in words if word not in kinds)
        operands = [part.strip() for part in re.findall(r"\s*\{[^}]*\}|[^,]+", rest)]
        handler = getattr(self, f"op_{op}", None)
        code = (
            handler(mode, kinds, *operands)
            if handler
            else self.arithmetic(op, mode, kinds, operands)
        )
        if code is None:
            raise UnknownPtx(text)
        return code

    def place(self, register):
        if not re.fullmatch(r"%?[A-Za-z_]\w*", register):
            raise UnknownPtx(register)
        return f"R[{self.places.setdefault(register, len(self.places))}]"

    def read(self, operand, kind):
        kind = _c(kind)
        if operand.startswith("!"):
            return f"(!{self.read(operand[1:], kind)})"
        if operand[:2] in ("0d", "0f"):
            width = 64 if operand[1] == "d" else 32
            (value,) = struct.unpack(">d" if width == 64 else ">f", bytes.fromhex(operand[2:]))
            if kind[0] == "f" and value - value == 0:
                return f"(({kind}){value.hex()})"
            return f"((Register){{.u{width} = 0x{operand[2:]}ull}}).{kind}"
        if re.fullmatch(r"-?(0x[0-9a-fA-F]+|\d+)U?", operand):
            return f"(({kind}){int(operand.rstrip('U'), 0) % 2**64}ull)"
        if operand in _SPECIAL or operand in self.symbols:
            return f"(({kind}){_SPECIAL.get(operand) or self.symbols[operand]})"
        if not operand.startswith("%") and operand not in self.places:
            raise UnknownPtx(operand)
        return f"{self.place(operand)}.{kind}"

    def write(self, register, kind, value):
        """Integers are extended to the whole register, as a load into a wider one needs."""
        if kind == "pred":
            return f"{self.place(register)}.u64 = ({value}) & 1;"
        whole = kind if kind[0] == "f" else "s64" if kind[0] == "s" else "u64"
        return f"{self.place(register)}.{whole} = ({_c(kind)})({value});"

    def arithmetic(self, op, mode, kinds, operands):
        if len(kinds) != 1 or not operands:
            return None
        kind, (target, *sources) = kinds[0], operands
        a, b, c, d = [*(self.read(source, kind) for source in sources), *[None] * 4][:4]
        if kind[0] == "f":
            suffix = "f" * (kind == "f32")
            known = {
                (name, "rn"): f"{a} {_BINARY[name]} {b}" for name in ("add", "sub", "mul", "div")
            }
            known |= {
                ("fma", "rn"): f"__builtin_fma{suffix}({a}, {b}, {c})",
                ("sqrt", "rn"): f"__builtin_sqrt{suffix}({a})",
                ("rcp", "rn"): f"1 / {a}",
                ("abs", ""): f"__builtin_fabs{suffix}({a})",
                ("neg", ""): f"-{a}",
                ("copysign", ""): f"__builtin_copysign{suffix}({b}, {a})",
                ("min", ""): f"__builtin_fmin{suffix}({a}, {b})",
                ("max", ""): f"__builtin_fmax{suffix}({a}, {b})",
            }
        elif kind == "pred":
            known = {(name, ""): f"{a} {_BINARY[name]} {b}" for name in ("and", "or", "xor")}
            known["not", ""] = f"~{a}"
        else:
            width, wide = _bits(kind), _wider(_c(kind))
            amount = b and self.read(sources[1], "u32")
            known = {(name, ""): f"(u64){a} {sign} {b}" for name, sign in _BINARY.items()}
            known |= {
                ("div", ""): f"{b} ? {a} / {b} : -1",
                ("rem", ""): f"{b} ? {a} % {b} : -1",
                ("mul", "lo"): f"(u64){a} * {b}",
                ("mad", "lo"): f"(u64){a} * {b} + {c}",
                ("mul", "hi"): f"({wide}){a} * {b} >> {width}",
                ("neg", ""): f"-(u64){a}",
                ("not", ""): f"~{a}",
                ("abs", ""): f"{a} < 0 ? -(u64){a} : {a}",
                ("min", ""): f"{a} < {b} ? {a} : {b}",
                ("max", ""): f"{a} > {b} ? {a} : {b}",
                ("shl", ""): f"{amount} >= {width} ? 0 : (u64){a} << {amount}",
                ("shr", ""): f"{amount} >= {width} ? -({a} < 0) : {a} >> {amount}",
                ("popc", ""): f"__builtin_popcountll({a})",
                ("clz", ""): f"{a} ? __builtin_clzll({a}) - {64 - width} : {width}",
                ("prmt", ""): f"permute({a}, {b}, {c})",
                ("shf", "l.wrap"): f"((u64){b} << 32 | {a}) << ({c} & 31) >> 32",
                ("shf", "r.wrap"): f"((u64){b} << 32 | {a}) >> ({c} & 31)",
            }
            if kind[0] != "s":
                known["bfe", ""] = f"{a} >> {amount} & field_mask({c})"
                known["bfi", ""] = (
                    f"{b} & ~(field_mask({d}) << {c}) | ({a} & field_mask({d})) << {c}"
                )
            del known["mul", ""]
            if mode == "wide" and op in ("mul", "mad"):
                added = self.read(sources[2], wide) if op == "mad" else 0
                return self.write(target, wide, f"(u64)(({wide}){a} * {b}) + {added}")
        return self.write(target, kind, known[op, mode]) if (op, mode) in known else None

    def op_mov(self, mode, kinds, target, source):
        (kind,) = kinds
        if mode or "{" not in target + source:
            return None if mode else self.write(target, kind, self.read(source, kind))
        parts = re.findall(r"[^{}, ]+", target if "{" in target else source)
        piece = f"b{_bits(kind) // len(parts)}"
        if "{" in source:
            shifted = (
                f"(u64){self.read(p, piece)} << {i * _bits(piece)}" for i, p in enumerate(parts)
            )
            return self.write(target, kind, " | ".join(shifted))
        whole = self.read(source, kind)
        return "".join(
            self.write(part, piece, f"{whole} >> {i * _bits(piece)}")
            for i, part in enumerate(parts)
        )

    def op_selp(self, mode, kinds, target, a, b, test):
        a, b, test = self.read(a, kinds[0]), self.read(b, kinds[0]), self.read(test, "pred")
        return None if mode else self.write(target, kinds[0], f"{test} ? {a} : {b}")

    def op_setp(self, mode, kinds, target, a, b):
        a, b = self.read(a, kinds[0]), self.read(b, kinds[0])
        unordered = f"({a} != {a} || {b} != {b})"
        known = {name: f"{a} {sign} {b}" for name, sign in _ORDERED.items()}
        if kinds[0][0] == "f":
            known |= {f"{name}u": f"{unordered} || {test}" for name, test in known.items()}
            known |= {"ne": f"!{unordered} && {a} != {b}", "nan": unordered, "num": f"!{unordered}"}
        return self.write(target, "pred", known[mode]) if mode in known else None

    def op_cvt(self, mode, kinds, target, source):
        to, value = kinds[0], self.read(source, kinds[1])
        if mode in _ROUNDING and kinds[1][0] == "f":
            value = f"__builtin_{_ROUNDING[mode]}({value})"
            if to[0] != "f":  # saturating, with NaN as 0
                top = 2 ** (_bits(to) - (to[0] == "s"))
                low = -top if to[0] == "s" else 0
                value = (
                    f"{value} != {value} ? 0 : {value} >= {top}.0 ? {top - 1}ull : "
                    f"{value} <= {low}.0 ? {low % 2**64}ull : (u64)({to}){value}"
                )
        elif mode not in ("", "rn"):
            return None
        return self.write(target, to, value)

    def op_cvta(self, mode, kinds, target, source):
        value = self.read(source, "u64")
        known = {"to.global": value, "global": value}
        for space, number in _SPACES.items():
            known |= {space: f"(u64){number} << 40 | {value}", f"to.{space}": f"(u32){value}"}
        return self.write(target, "u64", known[mode]) if mode in known else None

    def cell(self, space, operand, kind, flags, index=0):
        base, _, offset = operand.strip("[]").partition("+")
        width = _bits(kind) // 8
        address = f"({self.read(base, 'u64')} + {int(offset or 0) + index * width})"
        if space == "param":
            return f"*({_c(kind)}*)(l->parameters + {address})"
        if space in _SPACES:
            address = f"(u64){_SPACES[space]} << 40 | (u32){address}"
        return f"*({_c(kind)}*)locate(l, {address}, {width}, {flags}, {self.line})"

    def op_ld(self, mode, kinds, targets, address):
        found = re.fullmatch(r"(param|global|shared|local|)\.?(nc)?\.?(v[24])?", mode)
        if not found:
            return None
        flags, names = "READ_AS_CONSTANT" if found[2] else 0, re.findall(r"[^{}, ]+", targets)
        # The address may be among the targets, so the first is written last.
        return (
            "".join(
                self.write(name, kinds[0], self.cell(found[1], address, kinds[0], flags, index))
                for index, name in reversed(list(enumerate(names)))
            )
            + "if (l->fault) return DONE;"
        )

    def op_st(self, mode, kinds, address, sources):
        found = re.fullmatch(r"(global|shared|local|)\.?(v[24])?", mode)
        return found and "".join(
            f"{self.cell(found[1], address, kinds[0], 'WRITTEN', index)} = "
            f"{self.read(name, kinds[0])};"
            for index, name in enumerate(re.findall(r"[^{}, ]+", sources))
        )

    def pause(self, state):
        self.yields += 1
        return f"l->resume[l->thread] = {self.yields}; return {state}; resume{self.yields}:;"

    def op_atom(self, mode, kinds, target, address, amount):
        found = re.fullmatch(r"(global|shared|)\.?(add|max)", mode)
        if not found or kinds[0][0] == "f":
            return None
        cell = self.cell(found[1], address, kinds[0], "WRITTEN")
        amount = self.read(amount, kinds[0])
        new = f"old + {amount}" if found[2] == "add" else f"old > {amount} ? old : {amount}"
        change = f"{_c(kinds[0])} old = {cell}; {cell} = {new};"
        return f"{{ {change} {self.write(target, kinds[0], 'old')} }}" + self.pause("RUNNABLE")

    def op_bar(self, mode, kinds, number):
        if mode == "warp.sync":
            return self.meet(number, 0)
        return self.pause(self.line) if mode == "sync" and number == "0" else None

    def meet(self, members, offer):
        """Only whole warps are known to meet."""
        check = f"if ({self.read(members, 'u32')} != ~0u) {{ {self.op_trap('', [])} }}"
        return f"{check} l->offers[l->thread] = {offer};" + self.pause(f"IN_WARP + {self.line}")

    def op_vote(self, mode, kinds, target, yes, members):
        if mode != "sync.ballot":
            return None
        return self.meet(members, self.read(yes, "pred")) + self.write(target, "u32", "votes(l)")

    def op_shfl(self, mode, kinds, targets, value, place, clamp, members):
        if mode != "sync.idx":
            return None
        target, _, valid = targets.partition("|")
        return (
            f"if ({self.read(clamp, 'u32')} != 31) {{ {self.op_trap('', [])} }}"
            + self.meet(members, self.read(value, "u32"))
            + self.write(target, "u32", f"offered(l, {self.read(place, 'u32')})")
            + (self.write(valid, "pred", "1") if valid else "")
        )

    def op_bra(self, mode, kinds, label):
        jump = f"l->clocks[l->thread] += l->tick; goto {label.lstrip('$')};"
        return jump if mode in ("", "uni") else None

    def op_pmevent(self, mode, kinds, number):
        return f"if (notes) note(l, 0, 0, 0, {self.line});"

    def op_ret(self, mode, kinds):
        return "return DONE;"

    def op_trap(self, mode, kinds):
        return f"l->fault = TRAPPED, l->fault_line = {self.line}; return DONE;"
