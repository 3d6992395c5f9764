"""Do the 95% intervals cover, or warn? Every schedule and estimator, on many states, noises and shapes.

    python benchmarks/audit/run.py --share 0.03 --picture audit.png
    python benchmarks/audit/run.py --every-noise
    python benchmarks/audit/run.py --apparatus
    python benchmarks/audit/run.py --polynomials

All experiments together would take days on two cores, so `--share` draws a balanced part of them. Results are added
to a file as they come, and a second run with that file goes on where the first stopped. `--every-noise` is the
slice in which each estimator but the neural ones meets each noise, in random and fixed designs, with all its repeats.
`--apparatus` is the slice that goes through `ls.run` on an imperfect apparatus, with the suitable calibration for each
fault. It ends with the smallest faults that the default calibration finds, and its false alarms. `--polynomials` is the
slice for the quantities of docs/polynomials.md.
"""

import argparse
import itertools
import json
import os
from dataclasses import asdict
from multiprocessing import Pool
from pathlib import Path

# Experiments run side by side, one on each core.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.setdefault(_name, "1")

import numpy as np
from cells import LEVEL, Cell, auto_ratios, run_cells
from detectors import ASKED, CASES, imperfect_experiments, report_alarms
from experiments import DEPENDENT, NOISES, SHAPES, SIZES, STATES, Experiment, schedule_variants
from picture import draw
from questions import POLYNOMIALS, QUESTIONS, left_out


def chosen_experiments(share, seed):
    """Rounds in which every schedule meets every shape. States, sizes and noises are dealt evenly among those."""
    rng, rounds = np.random.default_rng(seed), {}
    for pair in itertools.product(schedule_variants(), SHAPES):
        states, sizes, noises = (rng.permutation(len(each)) for each in (STATES, SIZES, NOISES))
        for turn in range(round(share * len(STATES) * len(SIZES) * len(NOISES))):
            # The numbers of states and of sizes have no common factor, so 42 turns hold each pair once.
            noise = noises[(turn + turn // (len(STATES) * len(SIZES))) % len(NOISES)]
            state, size = STATES[states[turn % len(STATES)]], SIZES[sizes[turn % len(SIZES)]]
            rounds.setdefault(turn, []).append(Experiment(pair[0], state, size, NOISES[noise], pair[1]))
    return [experiment for each in rounds.values() for experiment in each]


def every_noise():
    """Every noise on two qubits; and dependent shots with just ten settings for each basis, and in other shapes."""
    designs = ("PauliSchedule", "BasisSchedule (repeated)")
    for schedule, noise in itertools.product(designs, NOISES):
        yield Experiment(schedule, "random", 2, noise, (180, 50))
    for noise in ("none", *DEPENDENT):
        yield from (Experiment(schedule, "GHZ", 3, noise, (270, 50)) for schedule in designs)
        yield Experiment("HaarSchedule", "random", 2, noise, (200, 50))
        yield Experiment("CliffordSchedule", "GHZ", 3, noise, (200, 50))
    for noise in ("none", "lasting"):
        yield Experiment("PauliSchedule", "W", 3, noise, (10_000, 1))
        yield Experiment("AllBasesSchedule", "product", 2, noise, (100, 200))


def for_polynomials():
    """A mixed, complex state in each kind of design, with and without readout errors; then heavy tails."""
    designs = ("PauliSchedule", (5000, 1)), ("HaarSchedule", (1000, 20)), ("AllBasesSchedule", (100, 100))
    for (schedule, shape), noise in itertools.product(designs, ("none", "readout")):
        yield Experiment(schedule, "mixed", 3, noise, shape)
    yield Experiment("HaarSchedule", "GHZ", 3, "dephasing", (100, 100))
    yield Experiment("PauliSchedule", "product", 3, "none", (500, 1))
    yield Experiment("AllBasesSchedule", "W", 3, "readout", (30, 100))
    yield Experiment("PauliSchedule", "nearly mixed", 3, "none", (1000, 5))


def _in_slice(question, experiment):
    """Markov chains and networks take seconds. The other slow methods have one question each, on two qubits."""
    if question.method in ("tn_ice", "fit_mps", "local_duals") or (
        question.method == "auto" and question.estimator != "purity"
    ):
        return experiment.shape == (180, 50) and question.quantity in ("energy", "model's Pauli")
    return question.method in ("factorized", "Depolarized") or not question.assumes


def _work(task):
    number, experiment, options = task
    named = [
        q for q in QUESTIONS.values() if not options.only or any(text in q.name for text in options.only)
    ]
    if options.apparatus:
        return run_cells(experiment, named if options.only else ASKED, options.repeats, seed=options.seed)
    if options.every_noise or options.polynomials:
        questions = (
            POLYNOMIALS if options.polynomials else [each for each in named if _in_slice(each, experiment)]
        )
        return run_cells(
            experiment, [each for each in questions if each in named], options.repeats, seed=options.seed
        )
    questions = [
        question
        for question in named
        if experiment.qubits <= question.most_qubits
        and (not question.slow or number % options.slow_every == 0)
    ]
    return run_cells(experiment, questions, options.repeats, options.seconds, options.seed)


def read_cells(path):
    return [Cell(**json.loads(line)) for line in path.read_text().splitlines()] if path.exists() else []


def _pooled(cells):
    answers = sum(int(cell.answered.sum()) for cell in cells)
    sums = (sum(count(cell) for cell in cells) for count in _COUNTS)
    return answers, *(100 * total / max(answers, 1) for total in sums)


_COUNTS = (lambda cell: cell.silent_misses, lambda cell: sum(cell.covered), lambda cell: sum(cell.warned))


def report(cells):
    """The figures by question, and every cell that breaks a limit."""
    print(f"{'':34}{'all cells':^28}|{'well-sampled cells':^36}")
    print(f"{'question':34} cells  answers  silent miss | cells  covers   warns  error bar / real")
    for name in [*dict.fromkeys(cell.question for cell in cells), "all"]:
        own = [cell for cell in cells if name in (cell.question, "all") and not cell.refused]
        well = [cell for cell in own if cell.well_sampled and not cell.near_certain]
        (answers, silent, _, _), (_, _, covers, warns) = _pooled(own), _pooled(well)
        widths = [cell.width for cell in well if cell.repeats >= 10]
        figures = f"{covers:6.1f}% {warns:6.1f}% {np.median(widths or [np.nan]):8.2f}" if well else ""
        print(f"{name:34}{len(own):6}{answers:9}{silent:11.1f}% |{len(well):6} {figures}")
    print(
        f"\n{'noise':12} cells  answers  silent miss  its worst cell   covers    warns  alarms of the checks"
    )
    for noise, seen in itertools.product([*NOISES, *CASES], (True, False)):
        own = [cell for cell in cells if (cell.experiment["noise"], cell.can_be_seen) == (noise, seen)]
        if own := [cell for cell in own if cell.well_sampled or (cell.dependent and not cell.refused)]:
            answers, silent, covers, warns = _pooled(own)
            worst = max(100 * cell.silent_misses / cell.repeats for cell in own)
            alarms = 100 * sum(sum(cell.alarms) for cell in own) / answers
            name = noise if seen else "unseen"
            print(
                f"{name:12}{len(own):6}{answers:9}{silent:12.1f}%{worst:15.1f}%{covers:8.1f}%{warns:8.1f}%{alarms:8.2f}%"
            )
    print(f"\n{sum(cell.refused for cell in cells)} cells are refused. These break a limit:")
    for cell in cells:
        if faults := cell.faults():
            counts = f"{cell.silent_misses} silent, {sum(cell.covered)} cover, {sum(cell.warned)} warn"
            counts += f" of {cell.repeats}"
            print(
                f"  {_label(cell)}: {', '.join(faults)} ({counts}; width {cell.width:.2f}, {cell.hits:.3g} hits)"
            )
    ratios = list(auto_ratios(cells))
    median = np.median([each[2] for each in ratios] or [np.nan])
    print(f'\n"auto" over the best named method in {len(ratios)} cells: median {median:.2f}. Above 1.15:')
    for auto, rival, ratio, chance in ratios:
        if chance < 10 * LEVEL:
            print(f"  {_label(auto)}: {ratio:.2f} times {rival.question}")


def _label(cell):
    return "{question} | {schedule}, {state} {qubits}, {noise}, {shape[0]} × {shape[1]}".format(
        question=cell.question, **cell.experiment
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--share", type=float, default=0.03, help="of the experiments; 1 is all, 0 only reports"
    )
    parser.add_argument("--every-noise", action="store_true", help="run that slice in place of a share")
    parser.add_argument("--apparatus", action="store_true", help="or this slice")
    parser.add_argument("--polynomials", action="store_true", help="or this one")
    parser.add_argument("--uncorrected", action="store_true", help="as a control, with the default plan")
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument(
        "--seconds", type=float, default=1.0, help="for one cell, after which it stops repeating"
    )
    parser.add_argument(
        "--slow-every", type=int, default=3, help="put slow questions to one experiment in so many"
    )
    parser.add_argument("--only", nargs="*", help="questions whose names hold any of these texts")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path)
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    if missing := left_out():
        parser.error(f"Add questions for {sorted(missing)} to questions.py.")
    name, experiments = "audit", chosen_experiments(options.share, options.seed)
    if options.apparatus:
        name = "uncorrected" if options.uncorrected else "apparatus"
        experiments = imperfect_experiments(not options.uncorrected)
    elif options.polynomials:
        name, experiments = "polynomials", for_polynomials()
    elif options.every_noise:
        experiments = every_noise()
    options.out = options.out or Path(__file__).parent.parent / "output" / f"{name}.jsonl"
    done = {json.dumps(cell.experiment) for cell in read_cells(options.out)}
    tasks = [
        (number, experiment, options)
        for number, experiment in enumerate(experiments)
        if json.dumps(asdict(experiment)) not in done
    ]
    options.out.parent.mkdir(exist_ok=True)
    with Pool(options.processes) as pool, options.out.open("a") as file:
        for cells in pool.imap_unordered(_work, tasks):
            file.writelines(json.dumps(asdict(cell)) + "\n" for cell in cells)
            file.flush()
    cells = read_cells(options.out)
    report(cells)
    if options.apparatus and not options.uncorrected:
        report_alarms(options.repeats, options.seed)
    if options.picture:
        draw(cells, options.picture)


if __name__ == "__main__":
    main()
