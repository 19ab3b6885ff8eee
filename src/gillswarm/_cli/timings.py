"""The benchmark's timings as a table and as a plot."""

from typing import Any

from gillswarm._results.tables import as_lines


def table_of(devices: list[dict[str, Any]]) -> list[str]:
    def figure(value: float | None, form: str, scale: float = 1) -> str:
        return "-" if value is None else format(value * scale, form)

    header = [
        "device",
        "n",
        "traj./s",
        "spread",
        "events/s",
        "compile s",
        "kernel s",
        "transfer s",
        "speed-up",
    ]
    rows = []
    for device in devices:
        for run in device["runs"]:
            spread = (run["slowest_seconds"] - run["fastest_seconds"]) / run["seconds"]
            rate = run["trajectories_per_second"]
            rows.append(
                [
                    *(
                        device["device"],
                        f"{run['n']:,}",
                        figure(rate, ",.0f" if rate >= 100 else ".3g"),
                    ),
                    *(f"{spread:.0%}", f"{run['events_per_second']:.2e}"),
                    *(f"{device['compile_seconds']:.2f}", f"{run['kernel_seconds']:.4f}"),
                    *(f"{run['transfer_seconds']:.4f}", figure(run["speedup"], ".3g")),
                ]
            )
    power = [
        [
            *(device["device"], f"{run['n']:,}", figure(use["load_percent"], ".0f")),
            *(figure(use["peak_memory_bytes"], ",.0f", 2**-20), figure(use["watts"], ".0f")),
            figure(use["joules_per_million"], ",.1f"),
        ]
        for device in devices
        for run in device["runs"]
        if (use := run["gpu"])
    ]
    titles = ["device", "n", "load %", "memory MiB", "watts", "joules per million"]
    return as_lines(header, rows) + (["", *as_lines(titles, power)] if power else [])


def plot_of(report: dict[str, Any]) -> Any:
    from gillswarm._results.figures import COLOURS, add_legend, logarithmic, panels

    names = [report["hardware"]["cpu"], *(gpu["name"] for gpu in report["hardware"]["gpus"])]
    with panels(len(report["methods"]), f"{report['model']} on {', '.join(names)}") as (
        figure,
        every,
    ):
        key = {}
        for result, axes in zip(report["methods"], every, strict=False):
            for device, colour in zip(result["devices"], COLOURS, strict=False):
                if not device["runs"]:
                    continue
                n, middle, slow, fast = (
                    [run["n"] / (run[field] if field else 1) for run in device["runs"]]
                    for field in ("", "seconds", "slowest_seconds", "fastest_seconds")
                )
                axes.fill_between(n, slow, fast, color=colour, alpha=0.2, linewidth=0)
                (key[device["device"]],) = axes.plot(n, middle, color=colour, marker="o")
            axes.set(
                title=result["method"], xlabel="trajectories", ylabel="trajectories per second"
            )
            logarithmic(axes, "x")
            logarithmic(axes, "y")
        add_legend(figure, [(line, label) for label, line in key.items()])
    return figure
