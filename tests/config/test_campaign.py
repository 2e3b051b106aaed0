import codecs
import math

import numpy as np
import pytest
from scipy import stats

from mlmf_hpc import Campaign, InputError
from mlmf_hpc.execution.backends.sites import ChosenSite
from tests.support.projects import CAMPAIGN

UNIFORM = 'distribution = "uniform"\nlower = 0\nupper = 1'
EULER = 0.5772156649


def with_input(spec):
    models = [{"name": "m", "python": max}]
    return Campaign(outputs=["y"], target={"epsilon": 1}, inputs={"x": spec}, models=models)


@pytest.mark.parametrize(
    ("name", "keys", "mean"),
    [
        ("normal", {"mean": 2, "std": 3}, 2),
        ("normal", {"mean": 0, "std": 1, "lower": 0}, math.sqrt(2 / math.pi)),
        ("lognormal", {"mean": 2, "std": 1}, 2),
        ("lognormal", {"mu": 1, "sigma": 0.5}, math.exp(1.125)),
        ("uniform", {"lower": 1, "upper": 4}, 2.5),
        ("triangular", {"lower": 0, "mode": 1, "upper": 5}, 2),
        ("beta", {"alpha": 2, "beta": 6, "location": 1, "scale": 4}, 2),
        ("gamma", {"shape": 3, "scale": 2}, 6),
        ("Weibull", {"shape": 2, "scale": 3}, 3 * math.gamma(1.5)),
        ("gumbel", {"location": 1, "scale": 2}, 1 + 2 * EULER),
        ("gev", {"location": 1, "scale": 2, "shape": 0.1}, 1 + 2 * (math.gamma(0.9) - 1) / 0.1),
        ("gpd", {"location": 1, "scale": 2, "shape": 0.2}, 3.5),
        ("bernoulli", {"probability": 0.3}, 0.3),
        ("histogram", {"edges": [0, 1, 5], "weights": [3, 1]}, 0.75 * 0.5 + 0.25 * 3),
        ("scipy", {"name": "poisson", "parameters": {"mu": 4}}, 4),
        ("scipy", {"name": "expon", "lower": 50}, 51),
    ],
)
def test_each_distribution_has_its_textbook_mean(name, keys, mean):
    marginal = with_input({"distribution": name, **keys}).inputs["x"].build()
    assert marginal.ppf((np.arange(100_000) + 0.5) / 100_000).mean() == pytest.approx(mean, abs=2e-3)


def test_a_frozen_scipy_distribution_can_be_an_input():
    assert with_input(stats.gamma(2, scale=3)).inputs["x"].build().ppf(0.3) == stats.gamma(2, scale=3).ppf(0.3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("epsilon", "epsilom", "target.epsilom is not a known key; did you mean epsilon?"),
        ("0.02", "-1", "target.epsilon must be above 0, not -1"),
        ("0.02", "nan", "target.epsilon must be a finite number"),
        ("0.02", "true", "target.epsilon must be a number, not true"),
        ("0.02", "0,02", "write decimals with a point"),
        ("0.02", "{ y = 0.1 }", "target.epsilon needs a value for every output; add z"),
        ("0.02", "{ y = 0.1, z = 1, Y = 1 }", "target.epsilon.Y is not an output; did you mean y?"),
        ("0.02", "0.02\nsamples = 10", "target.samples stands in place of epsilon"),
        ("epsilon = 0.02", "", "target needs epsilon, samples or max_core_hours"),
        ("epsilon = 0.02", 'samples = 9\n[method]\nestimator = "mlmc"', 'needs estimator = "mc"'),
        ("[inputs.x]", '[method]\nestimator = "mlfm"\n[inputs.x]', "method.estimator cannot be 'mlfm'; did you mean"),
        ('"uniform"', '"unifrom"', "inputs.x.distribution cannot be 'unifrom'; did you mean uniform?"),
        ('"uniform"', "uniform", "put text in quotes"),
        ('"uniform"', "“uniform”", "use straight quotes"),
        ("upper = 1", "", "inputs.x.upper is missing"),
        ("upper = 1", "upper = -1", "inputs.x.upper must be above lower"),
        (UNIFORM, 'distribution = "normal"\nmean = 0\nstd = -0.01', "inputs.x.std must be above 0, not -0.01"),
        (UNIFORM, 'distribution = "gamma"\nshape = 1\nscale = 1\nupper = -1', "inputs.x has no probability"),
        (UNIFORM, 'distribution = "beta"\nalpha = 1\nbeta = 1\nupper = 5', "inputs.x.upper only truncates"),
        (UNIFORM, 'distribution = "scipy"\nname = "t"', "inputs.x.parameters.df is missing"),
        (UNIFORM, 'distribution = "scipy"\nname = "t"\nparameters = {df = -1}', "SciPy does not accept"),
        ("[0, 1]", "[1, 1]", "levels has 1 twice"),
        ("[0, 1]", "3", "levels must be a list in square brackets"),
        ("[0, 1]", "[" * 5000 + "]" * 5000, "nested"),
        ('["y", "z"]', "[]", "outputs needs at least 1"),
        ("[1, 4]", "[1]", "models[0].cost needs one entry for each level: 2, not 1"),
        ('name = "low"', 'name = "high"', "models has 'high' twice"),
        ("model.py:low", "model.py", 'models[1].python must look like "model.py:function"'),
        ('python = "model.py:low"', "", "models[1] needs exactly one of these keys"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named_with_its_file_key_and_cure(project, old, new, message):
    project.edit(old, new)
    with pytest.raises(InputError) as error:
        Campaign.load(project.file)
    assert str(error.value).startswith(f"{project.file}: ")
    assert message in str(error.value)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(b"", "utf-8-sig"), (b"", "utf-16"), (codecs.BOM_UTF16_BE, "utf-16-be"), (b"", "utf-16-le"), (b"", "cp1252")],
)
def test_a_file_saved_on_windows_reads_like_a_clean_one(project, mark, encoding, line_end):
    text = CAMPAIGN.replace("study", "Crue à 5 m³")
    project.file.write_text(text, encoding="utf-8")
    clean = Campaign.load(project.file)
    project.file.write_bytes(mark + text.replace("\n", line_end).encode(encoding))
    assert Campaign.load(project.file) == clean
    assert clean.name == "Crue à 5 m³"


def test_a_huge_file_is_refused(project):
    project.file.write_bytes(b"#" * 5_000_000)
    with pytest.raises(InputError, match="limit of 4 MiB"):
        Campaign.load(project.file)


def test_a_top_level_key_below_a_heading_is_sent_up(project):
    project.edit("epsilon = 0.02", "epsilon = 0.02\nevents_per_year = 3")
    with pytest.raises(InputError, match=r"target\.events_per_year is a top-level key; move it"):
        Campaign.load(project.file)


def test_quoted_numbers_and_letter_case_read_like_the_clean_file(project):
    project.edit("epsilon = 0.02", 'samples = 200\n[method]\nestimator = "mc"\nsampler = "sobol"')
    clean = Campaign.load(project.file)
    for old, new in [
        ("200", '"200"'),
        ('"mc"', '"MC"'),
        ('"sobol"', '"Sobol"'),
        ("[1, 4]", '["1", "4"]'),
        ("= 7", '= "7"'),
    ]:
        project.edit(old, new)
    assert Campaign.load(project.file) == clean
    site = {"scheduler": "SLURM", "cores": "4", "memory": "1gb", "walltime": "1h"}
    assert ChosenSite.of(site, clean).site == ChosenSite.of(site | {"scheduler": "slurm", "cores": 4}, clean).site


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", '"a b"'])
def test_a_deep_key_is_refused_before_it_is_parsed(project, line, part):
    project.write("campaign.toml", "seed = 1\n" + line.format(" . ".join([part] * 30_000)))
    with pytest.raises(InputError, match="line 2: a key has more than the limit of 32"):
        Campaign.load(project.file)
