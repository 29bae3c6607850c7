"""Run one of Divol and Lacombe's experiments from its config, and write a table and a figure."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from paper import config, orbit_classifier, torus_convergence, torus_quantization, triangles

EXPERIMENTS = {
    "triangles": triangles,
    "torus_convergence": torus_convergence,
    "torus_quantization": torus_quantization,
    "orbit_classifier": orbit_classifier,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="a file in configs/")
    parser.add_argument("--quick", action="store_true", help="use the small sizes under [quick]")
    parser.add_argument(
        "--out", type=Path, default=Path("out"), help="for results and cached diagrams"
    )
    options = parser.parse_args()

    figure = Figure(layout="constrained")
    try:
        table = config.read(options.config)
        name = table.pop("experiment", None)
        if not isinstance(name, str) or name not in EXPERIMENTS:
            raise ValueError(
                f"the key 'experiment' must be one of {', '.join(EXPERIMENTS)}; got {name!r}"
            )
        settings = config.build(EXPERIMENTS[name].Config, table, options.quick)
        results = EXPERIMENTS[name].run(settings, options.out / "cache", figure)
    except ValueError as error:
        parser.exit(2, f"{options.config}: {error}\n")

    print(results)
    stem = options.out / (options.config.stem + "-quick" * options.quick)
    options.out.mkdir(parents=True, exist_ok=True)
    Path(f"{stem}.md").write_text(results + "\n", encoding="utf-8")
    figure.savefig(f"{stem}.png", dpi=80)
    print(f"wrote {stem}.md and {stem}.png")


if __name__ == "__main__":
    main()
