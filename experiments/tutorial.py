"""Reproduce the numerical examples of Zimmermann and Frejinger's tutorial on recursive models, ours beside theirs.

python experiments/tutorial.py [--figure docs/images/tutorial.png]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import maxent_irl as irl

NETWORKS = Path(__file__).parent / "tutorial_networks"
SET_SIZES = {"C1": 5, "C2": 8, "C3": 12, "all": 15}
TRUTH = {"travel_time": -2.0, "link_constant": -0.1}
STATED = TRUTH | {"link_constant": -0.01}  # The paper states this, but uses it only for its recursive logit flows.
DEMAND, SAMPLE = 100, 500

VALUES = {"acyclic": [-1.5803, -1.6867, -1.5], "cyclic": [-1.5496, -1.5968, -1.1998]}
ROUTES = ["1", "2", "3 4", "3 5 6", "3 5 7 1", "3 5 7 2", "3 5 7 3 4"]
PROBABILITIES = {
    "acyclic": [0.6572, 0.0120, 0.2418, 0.0889],
    "cyclic": [0.6374, 0.0117, 0.2345, 0.0863, 0.0192, 0.0004, 0.0071],
}
FLOWS = {
    "C1": "0 100 36.92 63.08 26.16 36.92 0 0 26.16 0 0 0 36.92 0 0 0 35.08 38.76 61.24",
    "C2": "8.83 91.17 35.75 55.42 27.67 27.75 0 8.00 19.67 0 8.83 8.00 27.75 0 16.83 0 26.36 29.14 46.03",
    "C3": "13.88 86.12 37.10 49.02 24.47 24.55 0 7.07 17.40 0 13.88 12.55 24.55 11.54 14.89 0 28.80 31.84 46.20",
    # The paper prints 46.63 for link 4, where the conservation of flow gives 49.63.
    "recursive": "12.99 87.01 37.39 49.63 25.10 24.53 0.12 6.77 18.21 0.12 12.99 12.86 24.53 12.04 13.60 0.20 30.40 "
    "30.70 48.60",
}
ACCESSIBILITY = {"C1": -0.9592, "C2": -0.6738, "C3": -0.5512, "recursive": -0.5478}
FINDINGS = {"C1": "wrong sign", "C2": "wrong sign", "C3": "recovered", "all": "recovered", "recursive": "-2.15 (0.15)"}
PLACES = {"o": (0, 1), "E": (1, 2), "A": (1, 0.6), "F": (2, 1.2), "B": (2, 0), "G": (3, 2), "H": (3.2, 0.7)}
PLACES |= {"C": (3.2, -0.5), "I": (4.3, 0.3), "D": (5.3, -0.9), "d": (5.6, 1)}


def recursive(coefficients: dict[str, float]) -> irl.RouteChoiceModel:
    return irl.RouteChoiceModel(irl.LinearReward(coefficients))


def small_network(name: str) -> pd.DataFrame:
    """Values and route probabilities on the way to node 4."""
    network = irl.read_network(NETWORKS / f"{name}.csv")
    demand = irl.Demand(network, pd.DataFrame({"origin": [1, 2, 3], "destination": 4, "demand": 1.0}))
    prediction = irl.predict(recursive({"length": -1.0}), network, demand)
    routes = ROUTES[: len(PROBABILITIES[name])]
    ours = [*prediction.accessibility["accessibility"]]
    ours += [prediction.routes(1, 4).probability(route.split()) for route in routes]
    labels = ["V(1)", "V(2)", "V(3)", *(f"P({route})" for route in routes)]
    return pd.DataFrame({"ours": ours, "theirs": VALUES[name] + PROBABILITIES[name]}, labels)


class Toy:
    """The network of 15 routes. Trips start on an added link into o, so that the choice made at o counts."""

    def __init__(self) -> None:
        start = pd.DataFrame([{"link_id": "start", "from_node_id": "s", "to_node_id": "o", "travel_time": 0.0}])
        self.network = irl.Network(pd.concat([pd.read_csv(NETWORKS / "toy.csv"), start], ignore_index=True))
        self.trip = irl.Trips(self.network, [["start", 2, 3, 13, 18]], pd.DataFrame({"weight": [DEMAND]}))
        self.routes = irl.predict(recursive(TRUTH), self.network, self.trip).routes("start", "d").likeliest(15)

    def model(self, name: str, coefficients: dict[str, float], trips: irl.Trips) -> irl.RouteChoiceModel:
        if name == "recursive":
            return recursive(coefficients)
        best = self.routes["links"][: SET_SIZES[name]].tolist()
        sets = irl.ChoiceSets(self.network, trips, dict.fromkeys(trips.ids, best))
        return irl.PathLogit(irl.LinearReward(coefficients), sets)

    def predict(self, name: str, coefficients: dict[str, float]) -> tuple[np.ndarray, float]:
        prediction = irl.predict(self.model(name, coefficients, self.trip), self.network, self.trip)
        return prediction.flows["flow"].to_numpy()[:-1], prediction.accessibility["accessibility"].item()

    def flows(self) -> pd.DataFrame:
        columns = {}
        for name, printed in FLOWS.items():
            columns[name, "ours"] = self.predict(name, STATED if name == "recursive" else TRUTH)[0]
            columns[name, "theirs"] = np.array(printed.split(), float)
        return pd.DataFrame(columns, self.network.link_ids[:-1].rename("link"))

    def accessibility(self) -> pd.DataFrame:
        ours = {name: self.predict(name, TRUTH)[1] for name in ACCESSIBILITY}
        return pd.DataFrame({"ours": ours, "theirs": ACCESSIBILITY})

    def study(self, source: str) -> pd.DataFrame:
        """Estimates of travel_time from trips simulated on one choice set. Each chosen route joins its own set.

        ``limit`` is the estimate from an endless sample, which shows the bias without the noise.
        """
        routes = self.routes[: SET_SIZES[source]]
        shares = routes["probability"] / routes["probability"].sum()
        sample = irl.Trips(
            self.network, routes["links"].iloc[np.random.default_rng(0).choice(len(routes), SAMPLE, p=shares)]
        )
        endless = irl.Trips(self.network, routes["links"], pd.DataFrame({"weight": SAMPLE * shares}))
        table = pd.DataFrame({name: self.estimate(name, sample) for name in FINDINGS}).T
        limits = [self.estimate(name, endless)["estimate"] for name in FINDINGS]
        return table.assign(limit=limits, theirs=FINDINGS)

    def estimate(self, name: str, trips: irl.Trips) -> pd.Series:
        result = irl.fit(self.model(name, dict.fromkeys(TRUTH, 0.0), trips), self.network, trips)
        return result.parameters.loc["travel_time", ["estimate", "std_err"]].astype(float)


def draw(toy: Toy, path: Path) -> None:
    """The flows of path logit on the five best routes, beside those of recursive logit."""
    from matplotlib.figure import Figure

    figure, links = Figure(figsize=(9, 2.9), layout="constrained"), toy.network.links[:-1]
    titles = {"C1": "Path logit on the 5 best routes", "recursive": "Recursive logit on all 15"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for link, flow in zip(links.itertuples(), toy.predict(name, TRUTH)[0], strict=True):
            start, end = np.array(PLACES[link.from_node_id]), np.array(PLACES[link.to_node_id])
            bend = {"16": -0.25, "8": 0.3}.get(link.link_id, 0)
            line = (
                {"color": "#2f6fb3", "linewidth": 0.6 + flow / 16} if flow else {"color": "#b8b8b8", "linestyle": ":"}
            )
            arrow = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "shrinkA": 9, "shrinkB": 9}
            axes.annotate("", end, start, arrowprops=arrow | line)
            if flow:
                middle = (start + end) / 2 + bend / 2 * (end - start)[::-1] * [1, -1]
                label = {"bbox": {"color": "white", "pad": 0.6}, "size": 7, "ha": "center", "va": "center"}
                axes.text(*middle, f"{flow:.0f}" if flow >= 1 else f"{flow:.1f}", **label)
        for node, place in PLACES.items():
            axes.text(*place, node, ha="center", va="center", bbox={"boxstyle": "circle", "facecolor": "white"})
        axes.set(xlim=(-0.3, 5.9), ylim=(-1.2, 2.3), title=title, aspect="equal")
        axes.set_axis_off()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--figure", type=Path, help="also draw the flows into this file")
    figure, toy = parser.parse_args().figure, Toy()
    tables = {f"The {name} network": small_network(name).round(4) for name in VALUES}
    tables[f"Flows for a demand of {DEMAND}"] = toy.flows().round(2)
    tables["Accessibility"] = toy.accessibility().round(4)
    for source in ("all", "C3"):
        tables[f"travel_time (truth -2) from {SAMPLE} trips simulated on {source}"] = toy.study(source).round(2)
    for title, table in tables.items():
        print(f"{title}\n{table.to_string()}\n")
    if figure is not None:
        draw(toy, figure)


if __name__ == "__main__":
    main()
