"""Writes scores.csv: 400 simulated pupils in 20 schools, on 12 items. Ability spreads more as ses rises."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

rng = np.random.default_rng(2026)
school = np.repeat(np.arange(20), 20)
school_ses, female = rng.normal(0, 0.5, 20)[school], rng.integers(0, 2, 400)
ses = school_ses + rng.normal(0, 0.8, 400)
ability = 0.25 * female + 0.4 * ses + rng.normal(0, 0.3, 20)[school] + rng.normal(0, 0.7 * np.exp(0.25 * ses))
a, b = np.r_[1, rng.uniform(0.6, 1.4, 11)], np.r_[0, rng.normal(0, 0.7, 11)]
right = rng.random((400, 12)) < special.ndtr(a * (ability[:, None] - b))

pupils = {"id": [f"{n:04}" for n in range(1, 401)], "school": [f"S{n + 1}" for n in school], "female": female}
pupils |= {"ses": ses.round(2), "school_ses": school_ses.round(2)}
items = pd.DataFrame(right, columns=[f"Q{n}" for n in range(1, 13)]).astype("Int8").mask(rng.random((400, 12)) < 0.03)
pd.DataFrame(pupils).join(items).to_csv(Path(__file__).with_name("scores.csv"), index=False, lineterminator="\n")
