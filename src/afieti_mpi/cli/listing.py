"""The text that `inspect` prints. Its length is bounded, whatever the model's size."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..results.report import Report
from .console import coordinates, counted, position, table

_MOST_ROWS = 40
_MOST_MEMBERS = 6  # faces or patches named in a row


def listing(name: str, report: Report) -> Iterator[str]:
    """Yield the lines that present the report of the geometry or problem called `name`."""
    size = report["volume"] ** (1 / report["dimension"])
    area, volume = ("length", "area") if report["dimension"] == 2 else ("area", "volume")

    def patch(item: Report) -> list[str]:
        shapes = (" x ".join(map(str, item[key])) for key in ("degrees", "control_points"))
        return [str(item["id"]), *shapes, f"{item['volume']:.6g}", _extent(item, size)]

    def place(item: Report) -> list[str]:
        centroid = position(item["centroid"], size) if "centroid" in item else ""
        return [f"{item['area']:.6g}", centroid, _extent(item, size), _some(item["faces"])]

    def subdomain(item: Report) -> list[str]:
        return [label(item), f"{item['volume']:.6g}", _some(item["patches"])]

    def pick(item: Report) -> list[str]:
        faces = _some(item["faces"]) or f"(throughout that {volume})"
        return [item["name"], f"{item['area']:.6g}", faces]

    counts = {"patches": "patch", "interfaces": "interface", "boundary_faces": "boundary face"}
    counts["connected_parts"] = "connected part"
    yield f"{name}: {report['dimension']}D, " + ", ".join(
        counted(report[key], noun) for key, noun in counts.items()
    )
    yield f"{volume} {report['volume']:.6g}, within {_extent(report, size)}"
    if "dofs" in report:
        cost = f"{counted(report['dofs'], 'dof')}, about {report['estimated_memory_mb']:,.0f} MB"
        yield f"{cost} by method {report['method']}"
    if ranks := report.get("ranks"):
        yield _on_ranks(ranks)
    if "centre_of_mass" in report:
        yield f"mass {report['mass']:.6g}, centre {position(report['centre_of_mass'], size)}"

    yield from (f"note: {note}" for note in report.get("notes", []))

    columns = [area, "centroid", "extent", "faces"]
    patches = [{"id": number, **item} for number, item in enumerate(report["patch_list"])]
    yield from _section(["patch", "degrees", "control points", volume, "extent"], patches, patch)
    yield from _section(["interface", "with"], report["interface_list"], list)
    yield from _section(["non-matching face", "joined to"], report.get("contact_list", []), list)
    yield from _section(["subdomain", volume, "patches"], report["subdomains"], subdomain)
    yield from _section(
        ["boundary", *columns], report["boundaries"], lambda b: [label(b), *place(b)]
    )
    yield from _section(
        ["other face", *columns[:-1]],
        report["other_faces"],
        lambda f: [*f["faces"], *place(f)[:-1]],
    )
    yield from _section(
        ["node set", "nodes"], report.get("node_sets", []), lambda s: [label(s), f"{s['nodes']:,}"]
    )
    for key in ("supports", "loads", "heat"):
        yield from _section([key.removesuffix("s"), area, "faces"], report.get(key, []), pick)
    shares = [*enumerate(ranks["rank_list"])] if ranks else []
    yield from _section(["rank", "pieces", "dofs", "load", "MB"], shares, _share)


def _on_ranks(ranks: Report) -> str:
    most = max(share["estimated_memory_mb"] for share in ranks["rank_list"])
    facts = [counted(ranks["pieces"], "piece")]
    if ranks["shared_patches"]:
        facts.append(f"{counted(ranks['shared_patches'], 'patch')} shared")
    if ranks["idle"]:
        facts.append(f"{counted(ranks['idle'], 'rank')} idle")
    facts += [f"imbalance {ranks['imbalance']:.2f}", f"up to {most:,.0f} MB per rank"]
    return f"on {counted(ranks['count'], 'rank')} by method {ranks['method']}: " + ", ".join(facts)


def _share(numbered: tuple[int, Report]) -> list[str]:
    rank, share = numbered
    counts = (f"{count:,}" for count in (rank, share["pieces"], share["dofs"]))
    return [*counts, f"{share['load']:.2f}", f"{share['estimated_memory_mb']:,.0f}"]


def label(group: Report) -> str:
    """Return the id of a boundary or subdomain, followed by its name if it has one."""
    return " ".join(str(group[key]) for key in ("id", "name") if group.get(key) is not None)


def _section(
    heading: list[str], items: Sequence[Any], row: Callable[[Any], list[str]]
) -> Iterator[str]:
    if items:
        yield ""
        yield from table([heading, *map(row, items[:_MOST_ROWS])])
    if len(items) > _MOST_ROWS:
        yield f"and {len(items) - _MOST_ROWS:,} more; --report has them all"


def _some(members: Sequence[object]) -> str:
    more = f" and {len(members) - _MOST_MEMBERS:,} more" if len(members) > _MOST_MEMBERS else ""
    return " ".join(map(str, members[:_MOST_MEMBERS])) + more


def _extent(item: Report, size: float) -> str:
    """Format an item's bounding box, as in `x = 0, y 0..3`."""
    if "bounding_box" not in item:
        return ""
    low, high = (coordinates(corner, size) for corner in item["bounding_box"])
    spans = zip("xyz", low, high, strict=False)
    return ", ".join(f"{x} = {a}" if a == b else f"{x} {a}..{b}" for x, a, b in spans)
