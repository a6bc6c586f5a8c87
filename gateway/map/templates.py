"""Templates that can use the map."""

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined


def templates_of(package: str) -> Environment:
    """A package's own, and the map's. Every value is escaped, as ids are users' text."""
    loaders = [PackageLoader(each, ".") for each in (package, "gateway.map")]
    return Environment(loader=ChoiceLoader(loaders), autoescape=True, undefined=StrictUndefined)
