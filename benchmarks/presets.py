"""The comparison behind Model.layered(): candidates on the blocks that it was chosen on.

    python benchmarks/presets.py MERRA2_FILE

Fields are fitted one at a time with short chains. It takes a few minutes.
"""

import sys

import pandas as pd

import stdm
from stdm import IcosahedralLayer, Model, ZonalLayer

# (west, east), (south, north) and months. The blocks of one set are hidden together.
TUNING_SETS = [
    [
        ((-20, 60), (-10, 55), ("1986-03", "1987-08")),
        ((170, -100), (-70, -10), ("1988-01", "1990-12")),
        ((-70, 50), (-90, -35), ("1991-06", "1991-10")),
        ((40, 180), (50, 90), ("1991-12", "1992-04")),
        ((50, 130), (-25, 25), ("1992-06", "1994-05")),
        ((110, 155), (-45, -10), ("1994-10", "1995-09")),
    ],
    [
        ((60, 175), (10, 70), ("1986-06", "1988-05")),
        ((-100, 20), (-60, 10), ("1988-09", "1990-08")),
        ((-30, 90), (-35, 45), ("1991-03", "1992-12")),
        ((100, -140), (-80, -15), ("1993-03", "1995-06")),
    ],
]
THREE_LAYERS = [ZonalLayer(), IcosahedralLayer(2), IcosahedralLayer(3, overlap=1.8)]
CANDIDATES = {
    "Paper": Model.paper(),
    "Three layers, white noise": Model(THREE_LAYERS, local_variances=True, tau2_scale=0.01),
    "Zonal, white noise": Model.layered(noise="white"),
    "Zonal, correlated noise (the preset)": Model.layered(),
    "The preset, local variances": Model.layered(local_variances=True),
    "The preset and level 2": Model.layered(layers=THREE_LAYERS[:2]),
}


def main(path: str) -> None:
    y, rows = stdm.anomalies(stdm.regrid(stdm.open_fields(path))), []
    for field in y:
        for blocks in TUNING_SETS:
            masks = [stdm.block_mask(y, *block) for block in blocks]
            training, truth = stdm.withhold(y[[field]], field, sum(masks) > 0)
            requests = [{"y": training, "model": model} for model in CANDIDATES.values()]
            fits = stdm.fit_many(requests, chains=1, warmup=20, draws=40, progress=False)
            for name, fit in zip(CANDIDATES, fits, strict=True):
                for mask in masks:
                    scores = stdm.score(fit, truth.where(mask))
                    found = {key: scores[key].item() for key in ("rmspe", "crps", "coverage")}
                    rows.append({"field": field, "model": name, **found})
    print(pd.DataFrame(rows).groupby(["field", "model"], sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main(sys.argv[1])
