"""R's packages as peers. It needs Rscript, and those that each function loads."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ABSENT = None if shutil.which("Rscript") else "R is absent"
PATIENCE = 30  # seconds; DirichReg can run for many minutes and give nothing
_CLOCK = "cpu <- function(work) sum(system.time(work)[1:2])"
_DIRICHREG = """
library(DirichletReg)
d <- X; d$Y <- suppressWarnings(DR_data(y / rowSums(y)))
terms <- paste(names(X), collapse = "+")
regress <- function() do.call(DirichReg, list(as.formula(paste("Y ~", terms)), d))
"""
_ADONIS = """
adonis_seconds <- function(count) {
  time <- function(count) cpu(adonis2(f, X, by = "margin", permutations = count))
  if (count == 999) return(time(count))
  fixed <- time(2); fixed + (time(count) - fixed) * 997 / (count - 2)
}"""


def _run(code, **tables):
    """Return the numbers that the code leaves in `result`."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [_CLOCK]
        for name, table in tables.items():
            pd.DataFrame(table).to_csv(Path(folder, name), index=False)
            lines.append(f'{name} <- read.csv("{name}", stringsAsFactors = TRUE)')
        lines += [code, 'write.table(result, "result", row.names = F, col.names = F)']
        Path(folder, "code.R").write_text("\n".join(lines))
        done = subprocess.run(["Rscript", "code.R"], cwd=folder, capture_output=True)
        if done.returncode:
            raise RuntimeError(done.stderr.decode())
        return np.loadtxt(Path(folder, "result"))


def dirichreg_shares(X, y, new):
    return _run(_DIRICHREG + "result <- predict(regress(), new)", X=X, y=y, new=new)


def analysis_seconds(X, y, permutations=999):
    """Return the processor time of `DirichReg`, and of `adonis2` scaled to 999."""
    code = f"""
    seconds <- cpu(try({{
      setTimeLimit(cpu = {PATIENCE}, transient = TRUE); regress()
    }}))
    setTimeLimit()
    library(vegan); p <- y / rowSums(y); f <- as.formula(paste("p ~", terms))
    {_ADONIS}
    result <- c(seconds, adonis_seconds({permutations}))"""
    return _run(_DIRICHREG + code, X=X, y=y)


def lr_em(parts, limits):
    """Return `lrEM`'s imputation, and its processor time."""
    code = """
    library(zCompositions)
    seconds <- cpu(filled <- lrEM(y, label = 0, dl = limits[[1]], closure = 1e6,
      ini.cov = "multRepl", suppress.print = TRUE))
    result <- rbind(as.matrix(filled), seconds)"""
    result = _run(code, y=parts, limits=limits)
    return result[:-1], result[-1, 0]


def linda_qvalues(cases):
    """Take pairs of labels and counts. A part that is never seen gets NaN."""
    code = """
    library(MicrobiomeStat)
    one <- function(rows) {
      counts <- t(rows[, -(1:2)]); seen <- rowSums(counts) > 0
      fit <- linda(counts[seen, ], rows[, 2, drop = FALSE], "~label", verbose = FALSE)
      replace(rep(NaN, length(seen)), seen, fit$output[[1]]$padj)
    }
    result <- t(sapply(split(y, y$run), one)); result[is.na(result)] <- 1"""
    runs = [
        pd.DataFrame(np.c_[np.full(len(y), k), label, y])
        for k, (label, y) in enumerate(cases)
    ]
    return _run(code, y=pd.concat(runs).rename(columns={0: "run", 1: "label"}))


def linda_seconds(X, y, formula):
    """Return the processor time of `adonis2` by margin, and of `linda`."""
    X = X.astype(dict.fromkeys(re.findall(r"C\((\w+)\)", formula), str))
    X = X.apply(lambda x: x if x.dtype.kind in "fiu" else "level " + x.astype(str))
    formula = re.sub(r"C\((\w+)\)", r"\1", formula)
    code = f"""
    library(vegan); library(MicrobiomeStat)
    y <- y[, colSums(y) > 0]; p <- y / rowSums(y)
    kind <- if (all(y == round(y))) "count" else "proportion"
    f <- p ~ {formula}; parts <- t(if (kind == "count") y else p)
    {_ADONIS}
    result <- c(
      adonis_seconds({999 if len(y) < 1000 else 10}),
      cpu(linda(parts, X, "~{formula}", kind, verbose = FALSE)))"""
    return _run(code, X=X, y=y)
