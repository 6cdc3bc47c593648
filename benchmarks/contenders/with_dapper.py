import dapper
import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.da_methods import LETKF
from dapper.mods.Lorenz96 import step
from dapper.tools.localization import nd_Id_localization
from harness import serve, timed


def measure(job, data):
    """With no plots, no progress bar and only the statistics of the error. Its radius is in units of 1.82."""
    dapper.tools.progressbar.disable_progbar, dapper.rc.comps["error_only"] = True, True
    rows, sites = data["ys"].shape
    readings = modelling.partial_Id_Obs(sites, np.arange(sites))
    readings |= {"noise": 1, "localizer": nd_Id_localization((sites,), (job["batch"],))}
    model = modelling.HiddenMarkovModel(
        {"M": sites, "model": step, "noise": 0},
        readings,
        modelling.Chronology(0.05, dko=1, Ko=rows - 1, BurnIn=0),
        modelling.GaussRV(mu=data["start"].astype(float), C=job["start_std"] ** 2),
    )
    states = np.vstack([data["start"], data["states"]]).astype(float)

    def run():
        dapper.set_seed(1)
        peer = LETKF(N=job["members"], infl=job["inflation"], loc_rad=job["radius"] / 1.82, rot=job["rotate"])
        peer.assimilate(model, states, data["ys"].astype(float), liveplots=False)
        return peer.stats.err.rms.a

    errors, seconds, _ = timed(run)
    return {"error": float(np.mean(errors[job["settled"] :])), "row": seconds / rows}


serve(measure)
