"""The chart of the time to regain protection, for docs/performance.md."""

from dataclasses import dataclass
from pathlib import Path

CHART = Path(__file__).resolve().parents[2] / "docs/healing-time.svg"
LEFT, RIGHT, TOP, BOTTOM = 50, 400, 50, 300
COLOURS = ["#555555", "#3b6ea5", "#e08a2e"]


@dataclass
class Curve:
    """Disk-times, by the number of disks."""

    name: str
    measured: dict[int, float]
    limit: dict[int, float]


def draw(curves: list[Curve]) -> None:
    counts = sorted(curves[0].measured)
    halves = int(2 * max(time for curve in curves for time in curve.measured.values())) + 1

    def x_of(count: int) -> int:
        return round(LEFT + (RIGHT - LEFT) * (count - counts[0]) / max(counts[-1] - counts[0], 1))

    def y_of(time: float) -> int:
        return round(BOTTOM - (BOTTOM - TOP) * 2 * time / halves)

    def line(times: dict[int, float], colour: str, dashes: str) -> str:
        points = " ".join(f"{x_of(count)},{y_of(times[count])}" for count in counts)
        return (
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"/>'
        )

    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" width="640" height="340" font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="22" font-weight="bold">Disk-times until a 4+2 pool is whole again; dashed: the limits</text>',
    ]
    for time in (half / 2 for half in range(halves + 1)):
        parts.append(line(dict.fromkeys(counts, time), "#eeeeee", "none"))
        parts.append(f'<text x="15" y="{y_of(time) + 4}">{time:.1f}</text>')
    parts += [f'<text x="{x_of(count)}" y="322" text-anchor="middle">{count} disks</text>' for count in counts]
    for index, (curve, colour) in enumerate(zip(curves, COLOURS, strict=True)):
        parts += [line(curve.measured, colour, "none"), line(curve.limit, colour, "5 4")]
        parts.append(f'<text x="{RIGHT + 30}" y="{TOP + 20 + 22 * index}" fill="{colour}">{curve.name}</text>')
    CHART.write_text("\n".join([*parts, "</svg>\n"]))
