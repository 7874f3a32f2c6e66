# ruff: noqa: E501
"""Runs the R page's own code, where R and its packages are installed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import conicvar as cv

PAGE = (Path(__file__).parents[2] / "docs" / "r.md").read_text("utf-8")
BLOCKS = re.findall(r"^```r\n(.*?)^```", PAGE, re.M | re.S)
#: Fits that drop rows in every way that a model can, on a shuffled frame.
AWKWARD = """
d <- read.csv("d.csv")[300:1, ]
d$date <- as.Date(d$date)
models <- list(
  lm = lm(y ~ x + I(2 * x), d, subset = firm != "f3", weights = w, na.action = na.exclude),
  glm = glm(n ~ x, poisson, d, subset = firm != "f3", control = list(epsilon = 1e-12))
)
if (requireNamespace("fixest", quietly = TRUE)) {
  models$feols <- feols(y ~ x | firm, d, subset = ~ firm != "f3", weights = ~w)
  models$fepois <- fepois(n ~ x, d, subset = ~ firm != "f3", glm.tol = 1e-12)
  shown <- summary(models$feols, vcov = function(m) vcovET(m, "firm", "date", lags = 2))
  cat("result p", sprintf("%.12g", pvalue(shown)[["x"]]), "\\n")
}
for (name in names(models)) {
  V <- vcovET(models[[name]], "firm", "date", lags = 2)
  cat("result", name, sprintf("%.12g", sqrt(V["x", "x"])), "\\n")
}
"""
#: Models whose `nobs` is not their rows, or whose scores outnumber their coefficients.
SURVIVAL = """
library(survival)
set.seed(0)
d <- data.frame(firm = sample(25, 300, TRUE), x = rnorm(300), z = rnorm(300), w = runif(300))
d <- transform(d, t = rexp(300, exp(x / 3)), ended = rbinom(300, 1, 0.3), x = replace(x, 7, NA))
models <- list(
  coxph(Surv(t, ended) ~ x, d, cluster = firm),
  coxph(Surv(t, ended) ~ x + z, d, weights = w, cluster = firm),
  survreg(Surv(t, ended) ~ x + z, d, cluster = firm)
)
for (model in models) {
  V <- vcovET(model, "firm")
  cat("result", sprintf("%.12g", c(V["x", "x"], vcov(model)["x", "x"])), "\\n")
}
"""
#: Each case prints its standard error over the right one, or NA if it was refused.
EDGES = """
library(fixest); library(survival)
set.seed(1)
d <- data.frame(firm = sample(rep(1:40, each = 10)), x = rnorm(400), w = c(1, 3), seen = rbinom(400, 1, 0.8))
d <- transform(d, y = rnorm(40)[firm] + rnorm(400), half = firm %% 2, hour = ave(x, firm, FUN = seq_along))
d <- transform(d, t = exp(y), case = 0:1, g = factor(firm %% 3))
error <- function(...) tryCatch(sqrt(vcovET(...)["x", "x"]), error = function(e) NA)
show <- function(name, found, right) cat("result", name, found / right, "\\n")
half <- d[d$half == 0, ]
right <- sqrt(sandwich::vcovCL(lm(y ~ x, half), half$firm, type = "HC0", cadjust = FALSE)[2, 2])
looped <- saved <- cox <- list()
for (k in 0:1) {
  part <- d[d$half == k, ]; rownames(part) <- NULL
  looped[[k + 1]] <- feols(y ~ x, part); saved[[k + 1]] <- feols(y ~ x, part, data.save = TRUE)
  cox[[k + 1]] <- coxph(Surv(t, seen) ~ x, part)
}
show("refused_loop", error(looped[[1]], "firm"), right)
show("refused_cox", error(cox[[1]], "firm"), right)
show("given", error(looped[[1]], "firm", data = half), right)
show("saved", error(saved[[1]], ~firm), right)
show("vector", error(looped[[1]], half$firm), right)
show("subset", error(lm(y ~ x, d, subset = half == 0), d$firm), right)
show("long", error(lm(y ~ x, half), structure(2^52 + half$firm, class = "id")), right)
matched <- lm(case ~ x, d); fixed <- feols(case ~ x, d); moved <- d[c(3:400, 1:2), ]; rownames(moved) <- NULL
show("refused_same_outcome", error(matched, "firm", data = moved), 1)
show("refused_same_outcome_fixest", error(fixed, "firm", data = moved), 1)
show("refused_weights", error(survreg(Surv(t, seen) ~ x, d, weights = w), "firm"), 1)
show("refused_class", error(structure(matched, class = c("svyglm", "lm")), "firm"), 1)
rescaled <- fixed; rescaled$hessian <- 9 * fixed$hessian
registerS3method("bread", "fixest", function(x, ...) x$nobs * solve(x$hessian), asNamespace("sandwich"))
show("refused_scale", error(rescaled, "firm"), 1)
registerS3method("bread", "fixest", fixest:::bread.fixest, asNamespace("sandwich"))
show("refused_two", error(matched, ~ firm + hour), 1)
clock <- as.POSIXct("2021-11-07 03:00", tz = "UTC") + 3600 * d$hour  # One local hour comes twice.
attr(clock, "tzone") <- "America/New_York"
show("clock", error(matched, ~firm, clock, lags = 2), error(matched, ~firm, ~hour, lags = 2))
fast <- clock[1] + d$hour / 8
show("fast", error(matched, ~firm, fast, lags = 2), error(matched, ~firm, ~hour, lags = 2))
for (model in list(feols(y ~ w | g^half | x ~ hour, d), feols(y ~ x + l(hour) | firm, d, panel.id = ~ firm + hour),
                   feglm(seen ~ x | g, d, "probit"), fepois(seen ~ x + poly(hour, 2), d, offset = ~ log(w)))) {
  ours <- vcovET(model, ~firm)
  show("fixest", ours[1, 1], vcov(model, ~firm, ssc = ssc(FALSE))[1, 1] * 39 / 40)
}
for (model in list(glm(cbind(seen, w) ~ x + g + scale(hour), binomial("cloglog"), d), lm(y ~ x + poly(hour, 2) + factor(firm), d))) {
  show("base", error(model, ~firm), sqrt(sandwich::vcovCL(model, d$firm, type = "HC0", cadjust = FALSE)["x", "x"]))
}
d$n <- rpois(400, 3); d$n[1:5] <- NA; d$high <- d$x > 0; d$high[1:40] <- NA; d$g[50] <- NA; d$name <- letters[d$w]
fit <- reticulate::import("conicvar")$regress("n ~ x + high + g + name", d, unit = "firm")
show("missing", fit$params[["x"]], coef(lm(n ~ x + high + g + name, d))[["x"]])
"""


def rscript(code, folder):
    (folder / "script.R").write_text(code, "utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    command = [shutil.which("Rscript"), "script.R"]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder, env=environment)


def need(package, folder):
    recent = 'stopifnot(packageVersion("reticulate") >= "1.39")'
    code = f"library(sandwich); library({package}); {recent}"
    if shutil.which("Rscript") is None or rscript(code, folder).returncode:
        pytest.skip(f"R with a recent reticulate, sandwich and {package} is not installed")


def test_survival_models_get_their_own_clustered_errors(tmp_path):
    need("survival", tmp_path)
    done = rscript(BLOCKS[0] + SURVIVAL, tmp_path)
    assert done.returncode == 0, done.stderr
    ours, theirs = np.array(re.findall(r"^result (\S+) (\S+)", done.stdout, re.M), float).T
    assert len(ours) == 3
    assert ours == pytest.approx(theirs, rel=1e-6)


def test_ids_come_from_the_models_own_rows_or_are_refused(tmp_path):
    need("fixest", tmp_path)
    done = rscript(BLOCKS[0] + EDGES, tmp_path)
    assert done.returncode == 0, done.stderr
    found = re.findall(r"^result (\w+) (\S+)", done.stdout, re.M)
    assert len(found) == 22
    for name, ratio in found:
        assert ratio == "NA" if "refused" in name else float(ratio) == pytest.approx(1, 1e-5), name


def test_the_page_runs_and_follows_the_rows_that_a_model_kept(tmp_path):
    from scipy import stats

    need("lmtest", tmp_path)
    has_fixest = not rscript("library(fixest)", tmp_path).returncode
    rng = np.random.default_rng(0)
    firm, month = np.divmod(rng.permutation(300), 12)
    data = pd.DataFrame(
        {"firm": [f"f{k}" for k in firm], "date": [f"2000-{k + 1:02}-01" for k in month]}
    )
    data[["x", "y"]] = rng.normal(size=(300, 2))
    data = data.assign(
        n=rng.poisson(3, 300), w=rng.integers(12, size=300), x=data.x.mask(data.index % 17 == 0)
    )
    data.to_csv(tmp_path / "d.csv", index=False)

    code = [block for block in BLOCKS if has_fixest or "library(fixest)" not in block]
    done = rscript("\n".join([*code, AWKWARD]), tmp_path)
    assert done.returncode == 0, done.stderr
    found = {name: float(x) for name, x in re.findall(r"^result (\w+) (\S+)", done.stdout, re.M)}

    data, ids = data[data.firm != "f3"], {"unit": "firm", "time": "date", "lags": 2}
    within = cv.regress("y ~ x | firm", data, weights="w", **ids, method="et")
    poisson = cv.infer(smf.poisson("n ~ x", data).fit(disp=False), **ids, method="et").std_errors[
        "x"
    ]
    right = {
        "lm": cv.regress("y ~ x", data, weights="w", **ids, method="et").std_errors["x"],
        "glm": poisson,
    }
    if has_fixest:
        p = 2 * stats.t.sf(abs(within.z_values["x"]), 11)
        right |= {"feols": within.std_errors["x"], "fepois": poisson, "p": p}
    assert found == pytest.approx(right, rel=1e-5)
