"""Print the tables of docs/performance.md. Name sections to run only those."""

import sys
import tempfile
from pathlib import Path

import wedgeless as wl
from benchmarks import peers, scaling
from benchmarks.timing import best_of, paper_inputs, sky_flags, whole_process


def _table(*titles):
    print("\n| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|", flush=True)


def _row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def races(chosen=peers.RACES):
    _table("Stage", "Peer", "wedgeless", "Peer's time", "Times faster", "Target", "Difference")
    for race in (race for stage in chosen for race in stage()):
        ratio = race.theirs_s / race.ours_s
        _row(
            race.stage,
            race.peer,
            f"{race.ours_s:.3g} s",
            f"{race.theirs_s:,.1f} s",
            f"{ratio:,.{int(ratio < 100)}f}",
            f"{race.target:,g}" + " (missed)" * (ratio < race.target),
            f"{race.difference:.1e}",
        )
        assert race.difference <= race.allowed, f"{race.stage} disagrees with {race.peer}"


def stages():
    array, sky = paper_inputs()
    lost = wl.simulate(array, sky, faults=wl.Faults(antenna_loss=0.05))
    both = wl.simulate(array, sky, faults=wl.Faults(antenna_loss=0.05, position_error_m=0.02))
    _table("Stage", "Time")
    for name, work in {
        "Hybrid layout": wl.rules_layout,
        "Exhaustive layout": lambda: wl.rules_layout(strategy="exhaustive"),
        "Hybrid layout, u_max 200": lambda: wl.rules_layout(u_max=200),
        "Repair, 5% lost": lambda: wl.repair(lost),
        "Repair, 2 cm errors and 5% lost": lambda: wl.repair(both),
    }.items():
        _row(name, f"{best_of(1, work)[0]:.1f} s")


def _commands(commands):
    _table("Whole command", "Time", "Peak memory")
    for name, arguments in commands.items():
        seconds, gigabytes, _ = whole_process("-m", "wedgeless", *arguments)
        _row(name, f"{seconds:.1f} s", f"{gigabytes:.2f} GB")


def commands():
    with tempfile.TemporaryDirectory() as name:
        array, seen, spectrum = (Path(name, file) for file in ("a.txt", "v.uvh5", "s.h5"))
        faults = "--position-error", "2cm", "--antenna-loss", "5%"
        _commands(
            {
                "`--help`": ["--help"],
                "`layout rules --u-max 200`": ["layout", "rules", "--u-max", 200, "-o", array],
                "`layout rules`": ["layout", "rules", "-o", array],
                "`simulate`, with faults": [
                    "simulate",
                    array,
                    *sky_flags()[:2],
                    *faults,
                    "-o",
                    seen,
                ],
                "`pspec`": ["pspec", seen, "-o", spectrum],
                "`pspec --repair`": ["pspec", seen, "--repair", "-o", spectrum],
                "`compare`, two skies": ["compare", *sky_flags(), "-o", name],
            }
        )


def growth():
    _table("Sources", "Channels", "Baselines", "Visibilities", "Spectrum", "Peak memory")
    for size in scaling.SIZES:
        _, gigabytes, cells = whole_process("-m", "benchmarks.scaling", size)
        _row(cells.strip(), f"{gigabytes:.2f} GB")


def paper():
    with tempfile.TemporaryDirectory() as name:
        full = ["paper", *sky_flags(), "-o", Path(name, "full")]
        quick = ["paper", "--quick", "-o", Path(name, "quick")]
        _commands({"`paper --quick`": quick, "`paper`": full, "`paper` again": full})


def long_study():
    with tempfile.TemporaryDirectory() as name:
        study = Path(name, "study.toml")
        study.write_text('position_error = "2mm"\nantenna_loss = "1%"\n')
        run = ["run", study, *sky_flags()[2:], "--realisations"]
        _commands(
            {f"`run`, {n} realisations": [*run, n, "-o", Path(name, str(n))] for n in (10, 100)}
        )


USUAL = (races, stages, commands, growth)
SECTIONS = {section.__name__: section for section in (*USUAL, paper, long_study)}
SECTIONS |= {race.__name__: lambda race=race: races([race]) for race in peers.RACES}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - SECTIONS.keys():
        sys.exit(f"There is no section {unknown.pop()}. Choose from: {', '.join(SECTIONS)}")
    print(f"Sky: {paper_inputs()[1].label}")
    for section in [SECTIONS[name] for name in sys.argv[1:]] or USUAL:
        section()
