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
levels = 2 * rng.standard_normal((30, 1, 1, len(ITEMS)))  # people differ in their means,
levels[..., 4] += 1.5 * levels[..., 0]  # and those who are often stressed are often tired
answers += levels
rows = pd.MultiIndex.from_product(map(range, answers.shape[:3]), names=["person", "day", "beep"])
diary = pd.DataFrame(answers.reshape(len(rows), -1), rows, ITEMS).reset_index()

# No lag crosses a night or a person, and each person is centred on their own mean.
model = LatentGraphicalModel().fit(diary.drop(columns="beep"), groups=["person", "day"])
print(model.edges_[["source", "target", "strength", "leader", "delay", "sign"]])

# The temporal network is at lag 1, and the contemporaneous one at lag 0.
print(model.effects_.query("q_value < 0.05").round(3))

# The network between people is the graph of their means, which have no order in time.
means = diary.groupby("person")[ITEMS].mean()
between = LatentGraphicalModel(order=0, n_latent=0, correct=False, whiten=False).fit(means)
print(between.edges_[["source", "target", "strength", "sign", "q_value"]])
