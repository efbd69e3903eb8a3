"""Time tfnmf beside scikit-learn and torchnmf on real spectrograms. Needs the `dev` extra."""

import argparse
import os
import warnings
from pathlib import Path


def main(argv: list[str] | None = None) -> None:
    # These can pin NumPy to an old, slow kernel, and are read when it is imported.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
    import torch

    import tfnmf
    from scripts.benchmarks.speed.cases import MEASURES
    from scripts.benchmarks.speed.measuring import RATE, Bench

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+", type=Path, help="music, about 30 s of each")
    parser.add_argument("--only", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--rounds", type=int, default=3, help="seeds, and timings of each")
    parser.add_argument("--clips", type=int, default=2000, help="of 1 to 10 s, for `clips`")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    arguments = parser.parse_args(argv)

    try:
        audio = {path: tfnmf.load_audio(path, RATE)[0].mean(0) for path in arguments.recordings}
    except tfnmf.InputError as error:
        parser.error(str(error))
    bench = Bench(audio, torch.device(arguments.device), arguments.rounds, arguments.clips)
    print(f"torch {torch.__version__} on {bench.device}, {torch.get_num_threads()} threads")
    warnings.simplefilter("ignore")  # The peers warn that 200 iterations did not converge.
    for name in arguments.only:
        print(f"{name}: {MEASURES[name].__doc__}", flush=True)
        print(f"  => {MEASURES[name](bench)}", flush=True)


if __name__ == "__main__":
    main()
