"""Fill numba's cache once, so that the test processes need not each do so."""

import stdm

y = stdm.anomalies(stdm.synthetic_fields(0, 4, 8))
short = {"chains": 1, "warmup": 0, "draws": 1, "progress": False}
for engine in ("cg", "ffbs"):
    stdm.fit(y, stdm.Model.paper(1), engine=engine, **short)
stdm.fit(stdm.synthetic_fields(0, 9, 18).T50, stdm.Model.climate(bands=2), **short)
