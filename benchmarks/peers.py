"""R's packages as peers. It needs Rscript, DirichletReg, vegan and zCompositions."""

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


def _run(code, **tables):
    """Return the numbers that the code leaves in `result`."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [_CLOCK]
        for name, table in tables.items():
            pd.DataFrame(table).to_csv(Path(folder, name), index=False)
            lines.append(f'{name} <- read.csv("{name}", stringsAsFactors = TRUE)')
        lines += [code, 'write.table(result, "result", row.names = F, col.names = F)']
        Path(folder, "code.R").write_text("\n".join(lines))
        subprocess.run(
            ["Rscript", "code.R"], cwd=folder, check=True, capture_output=True
        )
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
    time <- function(count) cpu(adonis2(f, X, by = "margin", permutations = count))
    spent <- time({permutations})
    if ({permutations} < 999) {{
      fixed <- time(2); spent <- fixed + (spent - fixed) * 997 / {permutations - 2}
    }}
    result <- c(seconds, spent)"""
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
