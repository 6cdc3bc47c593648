import math

import pydpf
import torch
from harness import serve, timed


def measure(job, data):
    """Its stop-gradient filter, which is ours. It gets the fastest of one thread and all, compiled or not."""
    ys = torch.tensor(data.pop("ys")).transpose(0, 1).contiguous()
    p = torch.nn.ParameterDict({name: torch.tensor(value) for name, value in data.items()})

    def move(x, noise):
        moved = x @ p["linear"] + p["log_q"].exp() * noise
        return moved + torch.tanh(x @ p["first"]) @ p["second"] if job["network"] else moved

    def log_density(x, y):
        errors = (y[:, None] - x[..., :2]) / p["log_r"].exp()
        return -(errors**2).sum(-1) / 2 - p["log_r"].sum() - math.log(2 * math.pi)

    def trial(threads, prepare):
        moving, weighing = prepare(move), prepare(log_density)

        class Start(pydpf.Module):
            def sample(self, batch_size, n_particles, **_):
                return torch.randn(batch_size, n_particles, 4)

        class Dynamics(pydpf.Module):
            def sample(self, prev_state, **_):
                return moving(prev_state, torch.randn_like(prev_state))

        class Sensor(pydpf.Module):
            def fitness(self, state, observation, **_):
                return weighing(state, observation)

        model = pydpf.FilteringModel(prior_model=Start(), dynamic_model=Dynamics(), observation_model=Sensor())
        peer, optimizer = pydpf.StopGradientDPF(model), torch.optim.Adam(p.parameters(), 0.0)

        def step():
            peer.update()
            optimizer.zero_grad()
            loss = -peer(job["particles"], len(ys) - 1, pydpf.LogLikelihoodFactors(), ys).mean()
            loss.backward()
            optimizer.step()
            return loss.item()

        torch.set_num_threads(threads)
        loss, seconds, longer = timed(step)
        return {"loss": loss, "step": seconds, "compile": longer, "threads": threads, "how": prepare.__name__}

    def eager(function):
        return function

    trials = [trial(threads, how) for threads in {1, torch.get_num_threads()} for how in (eager, torch.compile)]
    return min(trials, key=lambda found: found["step"]) | {"torch": torch.__version__}


serve(measure)
