import jax

jax.config.update("jax_enable_x64", True)  # it has no other

from celerite2.jax import GaussianProcess, terms  # noqa: E402
from curve import START, measure_likelihood, terms_of  # noqa: E402
from harness import serve  # noqa: E402


def measure(job, data):
    def log_likelihood(p, ys):
        kernel = terms.TermSum(*(terms.RealTerm(a=a, c=c) for c, a in zip(*terms_of(p, job["noise"]), strict=True)))
        return GaussianProcess(kernel, data["times"], mean=p["level"], yerr=data["errors"]).log_likelihood(ys)

    return measure_likelihood(log_likelihood, START, data["ys"])


serve(measure)
