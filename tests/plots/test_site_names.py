"""Sites' names that would cover each other become numbers, with a list beside the map."""

from matplotlib.figure import Figure

import tumatorch as tt
from tumatorch.plots.results import draw_layout


def test_names_give_way_to_numbers_only_if_they_collide():
    def drawn(sites, names):
        axes = Figure().subplots()
        draw_layout(axes, tt.Scenario(rows=1, cols=1, sites=sites), {"sites": names})
        listed = [text.get_text() for legend in axes.figure.legends for text in legend.texts]
        return {text.get_text() for text in axes.texts}, listed

    names = ["bookstore-roof", "hospital-roof", "garage"]
    assert drawn([[-40, -40], [0, 0], [40, 40]], names) == (set(names), [])
    labels, listed = drawn([[1, 0], [0, 0], [40, 40]], names)
    assert labels == {"1,0", "2"}
    assert listed == [f"{number}  {name}" for number, name in enumerate(names)]
