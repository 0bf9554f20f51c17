"""Find the members of a user's class that nothing uses, such as a misspelt hook."""

import difflib
import inspect
import logging
import sys
from collections.abc import Iterable, Iterator
from types import CodeType
from weakref import WeakSet

from fairneg.errors import InputError

log = logging.getLogger(__name__)

_SIMILARITY = 0.8
# Hooks of other libraries. Whoever defines one expects it to change the training.
_FOREIGN_HOOKS = {
    *("loss", "calculate_loss", "compute_loss", "training_step", "configure_optimizers"),
    *("regularizer", "sample_negatives"),
}
_checked: WeakSet[type] = WeakSet()


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _used_names(members: Iterable[object], module: str) -> Iterator[str]:
    """Yield the attribute names in the code of these members, and of the module's classes."""
    for member in members:
        if isinstance(member, type):
            if member.__module__ == module:
                inner = (each for each in vars(member).values() if not isinstance(each, type))
                yield from _used_names(inner, module)
        elif inspect.isfunction(member):
            # A wrapper's target may be built in, as that of IPython's `open` is.
            yield from _names_in(getattr(inspect.unwrap(member), "__code__", member.__code__))
        elif inspect.isdatadescriptor(member) or inspect.ismethoddescriptor(member):
            parts = (getattr(member, name, None) for name in ("fget", "func", "__func__"))
            yield from _used_names(filter(None, parts), module)


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("fairneg.")


def _hooks(classes: Iterable[type]) -> set[str]:
    """Return the public names that fairneg's classes among these declare."""
    declared = (vars(cls) | inspect.get_annotations(cls) for cls in filter(_is_ours, classes))
    return {name for names in declared for name in names if not name.startswith("_")}


def _unused_members(cls: type) -> dict[str, object]:
    """Return what the class's own package adds to its bases, and never refers to."""
    package = cls.__module__.partition(".")[0]
    own = [each for each in cls.__mro__ if each.__module__.partition(".")[0] == package]
    known = _hooks(cls.__mro__).union(*(dir(each) for each in cls.__mro__ if each not in own))
    for each in own:
        module = vars(sys.modules[each.__module__]) if each.__module__ in sys.modules else {}
        known.update(_used_names([each, *module.values()], each.__module__))
    members = {name: member for each in own for name, member in vars(each).items()}
    return {name: m for name, m in members.items() if name not in known and name[0] != "_"}


def _intended_hook(cls: type, base: type, name: str) -> str | None:
    """Return how to mend a member that looks like a hook, or None if it does not."""
    hooks = _hooks(cls.__mro__)
    if close := difflib.get_close_matches(name, hooks, 1, _SIMILARITY):
        return f"Did you mean {close[0]!r}?"
    others: list[type] = base.__subclasses__()
    for other in others:
        if name in _hooks([other]):
            return f"It is a hook of {other.__name__}: extend that class, or remove it."
    if name in _FOREIGN_HOOKS:
        methods = sorted(hook for hook in hooks if inspect.isfunction(getattr(cls, hook, None)))
        return f"The methods that training calls are: {', '.join(methods)}."
    return None


def check_members(cls: type, base: type) -> None:
    """Refuse a member that looks like a hook but is none, and warn of other unused methods."""
    if cls in _checked or _is_ours(cls):
        return
    for name, member in _unused_members(cls).items():
        problem = f"Nothing uses {cls.__name__}.{name}, so it would have no effect."
        if fix := _intended_hook(cls, base, name):
            raise InputError(f"{problem} {fix} If it is a helper, start its name with `_`.")
        if inspect.isfunction(member):
            log.warning("%s If it is a helper, start its name with `_`.", problem)
    _checked.add(cls)
