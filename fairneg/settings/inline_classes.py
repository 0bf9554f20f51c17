"""Write the classes of a script or a notebook as a module that any process can import.

The module holds their definitions, and the imports, helpers and constants that those use. No other
statement of the script is run again, and nothing is pickled.
"""

import ast
import importlib.metadata
import importlib.util
import inspect
import linecache
import symtable
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from graphlib import TopologicalSorter
from pathlib import Path
from types import CodeType

from fairneg.errors import InputError
from fairneg.settings.plugins import load_source

INLINE = "inline"
_MOVE = "Or put the class in a file such as mine.py, and name it as mine:Class."


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the module-level imports and definitions, also those under `if`, `try` and the like."""
    if isinstance(node, ast.Import | ast.ImportFrom | ast.ClassDef | ast.FunctionDef):
        yield node
    else:
        for child in ast.iter_child_nodes(node):
            yield from _statements(child)


def _global_names(scope: symtable.SymbolTable, in_functions: bool) -> set[str]:
    inner = (s for s in scope.get_children() if in_functions or s.get_type() != "function")
    names = {s.get_name() for s in scope.get_symbols() if s.is_global() and s.is_referenced()}
    return names.union(*(_global_names(each, in_functions) for each in inner))


def _imports(statement: ast.AST, name: str, value: object) -> Iterator[str]:
    """Yield the parts of an import statement that bind `name` to `value`."""
    if isinstance(statement, ast.Import):
        for alias in (each for each in statement.names if each.name in sys.modules):
            module = alias.name if alias.asname else alias.name.partition(".")[0]
            if (alias.asname or module) == name and sys.modules[module] is value:
                yield f"import {ast.unparse(alias)}"
    elif isinstance(statement, ast.ImportFrom) and statement.module in sys.modules:
        for alias in (ast.alias(name) if each.name == "*" else each for each in statement.names):
            is_named = (alias.asname or alias.name) == name
            if is_named and getattr(sys.modules[statement.module], alias.name, ...) is value:
                yield f"from {statement.module} import {ast.unparse(alias)}"


def _literal(value: object) -> str | None:
    """Return source text that gives `value`, if it is made of text, numbers and containers."""
    with suppress(ValueError, SyntaxError, TypeError):
        if type(value).__module__ == "builtins" and ast.literal_eval(repr(value)) == value:
            return f"set({sorted(value, key=repr)})" if isinstance(value, set) else repr(value)
    return None


def _outline(value: object, home: str) -> object:
    """Return what a definition in the module `home` has in common with a faithful copy."""
    if isinstance(value, CodeType):
        return value.co_names, [_outline(each, home) for each in value.co_consts]
    if inspect.isfunction(value) and value.__module__ == home:
        return _outline(value.__code__, home), _literal(value.__defaults__)
    if isinstance(value, type) and value.__module__ == home:
        fields = getattr(value, "model_fields", {})
        members = {key: field.default for key, field in fields.items()} | dict(vars(value))
        own = {key: _outline(each, home) for key, each in members.items() if key[0] != "_"}
        methods = [_outline(each, home) for each in members.values() if inspect.isfunction(each)]
        return own, methods, [_outline(base, home) for base in value.__bases__]
    return _literal(value)


def _require_installed(source: str, folders: set[Path]) -> None:
    """Refuse an import of a file that only this process finds, since it is in one of `folders`."""
    nodes = list(ast.walk(ast.parse(source)))
    modules = [alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names]
    modules += [n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.module]
    for module in {each.partition(".")[0] for each in modules} - {"fairneg"}:
        if not (spec := importlib.util.find_spec(module)):
            continue
        places = spec.submodule_search_locations or [str(spec.origin)] * spec.has_location
        is_local = any(Path(place).resolve().parent in folders for place in places)
        if is_local and module not in importlib.metadata.packages_distributions():
            raise InputError(
                f"A class of the sweep uses your module {module}, which is not sent to the "
                "workers. Install it, or copy what the class needs into the script or notebook."
            )


def load_inline(classes: Iterable[str]) -> None:
    """Load the classes of `__main__` with these names as the single-file plugin `INLINE`."""
    live = vars(sys.modules["__main__"])
    script = live.get("__file__") or ""
    linecache.checkcache(script)
    statements: list[ast.AST] = []
    for cell in ("".join(linecache.getlines(script)), *live.get("_ih", ())):  # IPython's inputs.
        with suppress(SyntaxError):
            statements += _statements(ast.parse(cell))
    definitions = {n.name: n for n in statements if isinstance(n, ast.ClassDef | ast.FunctionDef)}
    imports, constants, texts, needs = set(), {}, {}, {}
    pending = [(name, "The spec") for name in classes if name in live]
    if type(live.get("annotations")).__module__ == "__future__":
        pending.append(("annotations", "The spec"))
    while pending:
        name, user = pending.pop()
        value = live[name]
        if found := {line for each in statements for line in _imports(each, name, value)}:
            imports |= found
        elif inspect.ismodule(value):
            imports.add(f"import {value.__name__} as {name}")
        elif name in definitions and callable(value):
            if name not in texts:
                texts[name] = ast.unparse(definitions[name])
                scope = symtable.symtable(texts[name], name, "exec")
                needs[name] = _global_names(scope, in_functions=False) - {name}
                used = sorted(_global_names(scope, in_functions=True) & live.keys())
                pending += [(other, name) for other in used if not other.startswith("__")]
        elif (literal := _literal(value)) is not None:
            constants[name] = f"{name} = {literal}"
        else:
            raise InputError(
                f"{user} uses `{name}` ({type(value).__name__}), which cannot be sent to the "
                "workers as source. Only imports, plain constants, and the `def` and `class` "
                f"statements of a script or a notebook can. Compute it in the class. {_MOVE}"
            )
    order = TopologicalSorter({name: sorted(needs[name] & texts.keys()) for name in sorted(texts)})
    head = sorted(imports, key=lambda line: ("__future__" not in line, line))
    head += sorted(constants.values())
    stale = "Run its cell again, after those that it builds on, and change it only there."
    try:
        source = "\n\n\n".join(["\n".join(head), *map(texts.__getitem__, order.static_order())])
        _require_installed(source, {Path.cwd().resolve(), Path(script or "_").resolve().parent})
        copy = load_source(INLINE, source + "\n")
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"A class cannot be rebuilt ({error!r}). {stale} {_MOVE}") from error
    for name in texts:
        if _outline(live[name], "__main__") != _outline(vars(copy)[name], copy.__name__):
            raise InputError(f"{name} is not what its source gives now. {stale} {_MOVE}")
