"""What `init` drafts for a population's projection and its shock years."""

import numpy as np
import pytest
import yaml

from graduant.actuarial.experience import Experience
from graduant.cli.init import draft_study
from graduant.config.population import Population


@pytest.mark.parametrize("excess", [{}, {2020: 0.15, 2021: 0.12}, {2003: 0.2, 2021: 0.3, 2022: 0.1}], ids=str)
def test_shock_years_are_left_out_and_the_recommended_method_is_set(tmp_path, excess):
    ages, years = np.arange(50, 96), np.arange(1985, 2023)
    exposure = np.full((len(ages), len(years)), 1e5)
    mu = np.exp(-10.5 + 0.1 * ages[:, None] - 0.02 * (years - 2000)) * [
        1 + excess.get(year, 0) for year in years
    ]
    counts = Experience(ages, years, np.random.default_rng(1).poisson(exposure * mu), exposure, sex="male")
    counts.to_frame().write_csv(tmp_path / "counts.csv")
    text = draft_study([tmp_path / "counts.csv"], tmp_path)
    block = Population.model_validate(yaml.safe_load(text)["population"])
    assert block.shocks.left_out == list(excess)
    assert block.projection_of("lee_carter").method == "wandering_drift"
    assert ("does not stand out" in text) == (not excess)
