from html.parser import HTMLParser

import numpy as np
import pandas as pd

import dmrhbe
from dmrhbe import kernels

X = np.random.default_rng(0).normal(size=(2000, 2))


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.text = set(), []
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text.append(data)

    def fact(self, name):
        return self.text[self.text.index(name) + 1]


def test_an_index_shows_its_shards_and_keeps_names_as_text():
    index = dmrhbe.build(pd.DataFrame(X, columns=["<script>x()</script>", "a&b"]), kernels.ExpDot(), shard_rows=100)
    index.query(X[:50], method="cells")
    page = Page(index)
    assert "script" not in page.tags
    assert page.fact("Columns") == "<script>x()</script>, a&b"
    assert (page.fact("Points"), page.fact("Shards")) == ("2,000 × 2, float64", "20")
    assert "of cells tables" in page.fact("Memory")
    assert {"The first 16 shards", "Annuli", "Worker"} <= set(page.text)


def test_an_estimate_shows_its_method_audit_and_work():
    index = dmrhbe.build(X, kernels.Gaussian(1.0))
    estimate = index.all_pairs(method="uniform", rtol=0.3, floor=1e-3)
    page = Page(estimate)
    assert page.fact("Method") == "uniform"
    assert page.fact("Promise") == "within 30% for 95% of the queries, with a floor of 0.001"
    assert page.fact("Audit").startswith(f"{estimate.report['audit']['within_tolerance']:.1%} of ")
    assert page.fact("Work").startswith(f"{estimate.evaluations.mean():,.0f} evaluations")
    assert Page(index.all_pairs(rtol=0)).fact("Work") == "2,000 evaluations a query, 100% of the exact sum's"


def test_outliers_show_as_a_table_and_keep_cells_as_text():
    table = pd.DataFrame(X[:100], columns=["<i>x</i>", "y"]).assign(id="<script>x()</script>")
    found = dmrhbe.build(table, kernels.Gaussian(1.0), keep=["id"]).outliers(60)
    page = Page(found)
    assert not {"script", "i"} & page.tags
    assert page.text[1:9] == ["row", "id", "<i>x</i>", "y", "value", "log_value", str(found.rows[0]), table["id"][0]]
    assert page.text[-1] == " has 10 more rows."
