"""A diary study: 30 people answer 6 prompts a day for 14 days, and all are in one table.

The answers are simulated: stress is followed by worry, and calm goes with happy. From a file, the
command finds the three first columns by itself: `slgm fit diary.csv`.
"""

import numpy as np
import pandas as pd

from slgm_cvx import LatentGraphicalModel

ITEMS = ["stress", "worry", "calm", "happy", "tired"]

rng = np.random.default_rng(0)
answers = rng.standard_normal((30, 14, 6, len(ITEMS)))
answers[..., 1:, 1] += 0.5 * answers[..., :-1, 0]
answers[..., 3] += 0.6 * answers[..., 2]
answers += 2 * rng.standard_normal((30, 1, 1, len(ITEMS)))  # people differ in their means
rows = pd.MultiIndex.from_product(map(range, answers.shape[:3]), names=["person", "day", "beep"])
diary = pd.DataFrame(answers.reshape(len(rows), -1), rows, ITEMS).reset_index()

# No lag crosses a night or a person, and each person is centred on their own mean.
model = LatentGraphicalModel().fit(diary.drop(columns="beep"), groups=["person", "day"])
print(model.edges_[["source", "target", "strength", "leader", "delay", "sign"]])
