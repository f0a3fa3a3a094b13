"""Turns the core's type annotations into what Cython reads: a .pxd file for each module, and a staged copy of it.

The source stays plain typed Python, and no signature is written twice. docs/contributing.md gives the rules.
"""

import ast
import math
from dataclasses import dataclass, field
from pathlib import Path

from compiling.operators import LANES, OPERATORS, PREFIX, SPREAD, LaneArithmetic, returning_lanes

MARK = "# Compiled by Cython."  # the first line of every module that is to be compiled, wherever it lives
NUMERICS = "linestream.solver.core.numerics"
PRIMITIVES, VECTORS = f"{NUMERICS}.primitives", f"{NUMERICS}.lanes"
TWINNED = (PRIMITIVES, VECTORS)  # these have .pxd files of their own, and stay Python
RECORDS = "linestream.solver.core.records"  # its classes become structs; the module itself stays Python
SCALARS = {"int": "Py_ssize_t", "float": "double", "bool": "bint", "None": "void", "Any": "object"}
FLOORED = {ast.FloorDiv: "floored_quotient", ast.Mod: "floored_remainder"}  # in primitives.pxd
CONTAINERS = ("dict", "list", "tuple")
OBJECTS = {"object", *CONTAINERS}
ARRAYS = {"Floats": "double[::1]", "Indices": "Py_ssize_t[::1]", "Mask": "unsigned char[::1]"}


@dataclass
class Module:
    name: str
    tree: ast.Module
    imports: list[ast.ImportFrom]  # of other compiled modules
    constants: dict[str, float] = field(default_factory=dict)  # those marked Final, own and imported

    def uses_lanes(self) -> bool:
        return VECTORS in map(_source_of, self.imports)


class Core:
    """The modules that bear the mark, and those that declare their types."""

    def __init__(self, sources: dict[str, Path]) -> None:
        texts = {name: path.read_text("utf-8") for name, path in sorted(sources.items())}
        texts = {name: text for name, text in texts.items() if text.startswith(MARK) or name in (*TWINNED, RECORDS)}
        self.modules: dict[str, Module] = {}
        for name, text in texts.items():
            tree = ast.parse(text, sources[name])
            imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and node.module in texts]
            self.modules[name] = Module(name, tree, imports)
        structs = [node.name for node in self.modules[RECORDS].tree.body if isinstance(node, ast.ClassDef)]
        self._structs = set(structs)
        self._arrays = ARRAYS | {f"{name}s": f"{name}[::1]" for name in structs}
        definitions = (node for module in self.modules.values() for node in module.tree.body)
        self._classes = {node.name for node in definitions if isinstance(node, ast.ClassDef)} | {LANES}
        self._returning_lanes = returning_lanes(module.tree for module in self.modules.values())
        for module in self.modules.values():
            self._evaluate_constants(module)

    def _evaluate_constants(self, module: Module) -> None:
        if module.constants:
            return
        for node in module.imports:
            source = self.modules[_source_of(node)]
            self._evaluate_constants(source)
            module.constants |= {a.name: source.constants[a.name] for a in node.names if a.name in source.constants}
        for statement in module.tree.body:
            if (
                isinstance(statement, ast.AnnAssign)
                and statement.value
                and ast.unparse(statement.annotation) == "Final"
            ):
                value = eval(ast.unparse(statement.value), {"math": math}, module.constants)
                module.constants[ast.unparse(statement.target)] = value

    def c_type(self, annotation: ast.expr | None) -> str:
        assert annotation is not None, "the core is annotated throughout"
        name = ast.unparse(annotation).strip("'")
        if isinstance(annotation, ast.Subscript) and (name := ast.unparse(annotation.value)) in CONTAINERS:
            parts = [self.c_type(part) for part in getattr(annotation.slice, "elts", ())]
            is_struct = name == "tuple" and OBJECTS.isdisjoint(parts)
            return f"({', '.join(parts)})" if is_struct else name
        return name if name in self._classes else SCALARS.get(name) or self._arrays.get(name, "object")

    def _is_compiled(self, module: Module, source: str, name: str) -> bool:
        """Whether an imported name is a C function, class or struct."""
        if source in TWINNED:
            return name not in module.constants and name not in self._arrays
        kinds = ast.ClassDef if source == RECORDS else (ast.ClassDef, ast.FunctionDef)
        return any(isinstance(node, kinds) and node.name == name for node in self.modules[source].tree.body)

    def declarations(self, module: Module) -> str:
        """The module's .pxd file."""
        lines = ["cimport cython", "from libc.math cimport fabs"]
        lines.append(f"from {PRIMITIVES} cimport {', '.join(FLOORED.values())}")
        if module.name != RECORDS:
            lines.append(f"from {RECORDS} cimport {', '.join(sorted(self._structs))}")
        if module.uses_lanes():
            operations = (f"{name} as {PREFIX}{name}" for name in (*OPERATORS.values(), SPREAD))
            lines.append(f"from {VECTORS} cimport {', '.join(operations)}")
        for node in module.imports if module.name != RECORDS else ():
            names = [alias.name for alias in node.names if self._is_compiled(module, _source_of(node), alias.name)]
            if names and _source_of(node) != RECORDS:
                lines.append(f"from {node.module} cimport {', '.join(names)}")
        for statement in module.tree.body:
            if isinstance(statement, ast.ClassDef):
                lines += self._class(statement, module.name == RECORDS)
            elif isinstance(statement, ast.FunctionDef) and module.name != RECORDS:
                lines += self._function(statement)
        return "\n".join(lines) + "\n"

    def _class(self, node: ast.ClassDef, is_struct: bool) -> list[str]:
        body = []
        for statement in node.body:
            if isinstance(statement, ast.AnnAssign):
                name, kind = ast.unparse(statement.target), self.c_type(statement.annotation)
                hidden = name.startswith("_") or kind.removesuffix("[::1]") in self._structs
                access = (
                    ""
                    if is_struct
                    else "cdef "
                    if hidden
                    else "cdef public "
                    if kind in SCALARS.values()
                    else "cdef readonly "
                )
                body.append(f"{access}{kind} {name}")
            elif isinstance(statement, ast.FunctionDef):
                body += self._function(statement)
        head = [f"cdef struct {node.name}:"] if is_struct else ["@cython.final", f"cdef class {node.name}:"]
        return head + [f"    {line}" for line in body]

    def _function(self, node: ast.FunctionDef) -> list[str]:
        """A function that returns a Python object holds the GIL. All others run without it."""
        if node.name == "__init__":
            return []
        arguments = [a.arg if a.arg == "self" else f"{self.c_type(a.annotation)} {a.arg}" for a in node.args.args]
        annotated = (part for part in ast.walk(node) if isinstance(part, ast.AnnAssign))
        variables = [f"{ast.unparse(part.target)}={self.c_type(part.annotation)}" for part in annotated]
        variables += [f"{name}=bint" for name in _truth_values(node)]
        returned = self.c_type(node.returns)
        assert returned in OBJECTS or not _has_python_locals(node), f"{node.name} would take the GIL on each call"
        assert node.name.startswith("_") or LANES not in f"{arguments} {returned}", "lanes stay within their module"
        kind = "cdef" if node.name.startswith("_") else "cpdef"
        signature = f"{kind} {returned} {node.name}({', '.join(arguments)})"
        signature += "" if returned in OBJECTS else " noexcept nogil"
        return [f"@cython.locals({', '.join(variables)})", signature] if variables else [signature]

    def staged(self, module: Module) -> str:
        """The module without what its .pxd file declares, and with its constants written out for the compiler."""
        tree = ast.parse(ast.unparse(module.tree))
        body: list[ast.stmt] = [ast.Import([ast.alias("cython")])]
        for statement in tree.body:
            if isinstance(statement, ast.ImportFrom) and statement.module in self.modules:
                source = _source_of(statement)
                in_c = module.constants.keys() | self._arrays.keys()
                statement.names = [
                    alias
                    for alias in statement.names
                    if alias.name not in in_c and not self._is_compiled(module, source, alias.name)
                ]
                if not statement.names:
                    continue
            body.append(statement)
        tree.body = body
        tree = LaneArithmetic(self._returning_lanes).visit(tree) if module.uses_lanes() else tree
        return ast.unparse(ast.fix_missing_locations(_Stager(module.constants, self).visit(tree))) + "\n"


class _Stager(ast.NodeTransformer):
    def __init__(self, constants: dict[str, float], core: Core) -> None:
        self._constants, self._core = constants, core
        self._in_c = False
        self._holds_gil = True

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        self._in_c = node.name != "__init__"
        self._holds_gil = not self._in_c or self._core.c_type(node.returns) in OBJECTS
        for argument in node.args.args:
            argument.annotation = None
        node.returns = None
        self.generic_visit(node)
        self._in_c = False
        self._holds_gil = True
        return node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        return ast.Assign([node.target], self.visit(node.value)) if node.value else None

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if isinstance(node.ctx, ast.Load) and node.id in self._constants:
            return _parsed(repr(self._constants[node.id]))
        return ast.Name("fabs", ast.Load()) if self._in_c and node.id == "abs" else node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        if type(node.op) not in FLOORED:
            return self.generic_visit(node)
        return ast.Assign([node.target], self.visit(ast.BinOp(_parsed(ast.unparse(node.target)), node.op, node.value)))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Keeps Python's meaning of `/`, `//` and `%`. Without the GIL, Cython then refuses the last two on floats."""
        self.generic_visit(node)
        if self._in_c and isinstance(node.op, ast.Div):
            node.left = _parsed(f"cython.cast(cython.double, {ast.unparse(node.left)})")
        elif type(node.op) in FLOORED and self._holds_gil:
            node.left = _parsed(f"cython.cast(object, {ast.unparse(node.left)})")
        elif type(node.op) in FLOORED:
            return ast.Call(ast.Name(FLOORED[type(node.op)]), [node.left, node.right], [])
        return node


def _parsed(expression: str) -> ast.expr:
    return ast.parse(expression, mode="eval").body


def _truth_values(function: ast.FunctionDef) -> list[str]:
    """The variables that hold the outcome of a test, for which Cython would infer a Python object."""

    def is_test(node: ast.expr) -> bool:
        if isinstance(node, ast.BoolOp):
            return any(map(is_test, node.values))
        is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        return is_negation or isinstance(node, ast.Compare) or ast.unparse(node) in ("True", "False")

    assignments = (node for node in ast.walk(function) if isinstance(node, ast.Assign) and is_test(node.value))
    return sorted({node.targets[0].id for node in assignments if isinstance(node.targets[0], ast.Name)})


def _has_python_locals(function: ast.FunctionDef) -> bool:
    holding = (part for node in ast.walk(function) if isinstance(node, ast.With) for part in ast.walk(node))
    return any(isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store) for part in holding)


def _source_of(node: ast.ImportFrom) -> str:
    return node.module or ""


def write_changed(files: dict[Path, str]) -> None:
    for path, text in files.items():
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, "utf-8")


def stage(sources: dict[str, Path], root: Path) -> dict[str, Path]:
    """Writes what Cython reads under `root`, and touches only what has changed.

    `sources` gives the file of every module by its dotted name. Returns the staged file of each module to compile.
    """
    core = Core(sources)
    files: dict[Path, str] = {}
    compiled = {}
    for name, module in core.modules.items():
        target = root.joinpath(*name.split("."))
        target.parent.mkdir(parents=True, exist_ok=True)
        files |= {root / package / "__init__.py": "" for package in target.relative_to(root).parents[:-1]}
        if name in TWINNED:
            twins = (sources[name].with_suffix(suffix) for suffix in (".pxd", ".h"))
            files |= {target.with_suffix(twin.suffix): twin.read_text("utf-8") for twin in twins if twin.exists()}
            continue
        files[target.with_suffix(".pxd")] = core.declarations(module)
        if name != RECORDS:
            compiled[name] = target.with_suffix(".py")
            files[compiled[name]] = core.staged(module)
    write_changed(files)
    return compiled
