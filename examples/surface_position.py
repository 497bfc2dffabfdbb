"""Slide a surface along the wall y = 10 m, while its coefficients are optimised with it."""

import torch

import starris_torch as st

blocked = st.load("paper", {"link.direct": False, "link.snr_db": 50, "surface.rows": 4})
users_m = torch.tensor([[40, 20], [52, 24], [45, 0], [60, 2]], dtype=torch.float64)


def with_surface_at(x_m):
    place_m = torch.stack((x_m, torch.full_like(x_m, 10)), -1)[..., None, :]
    hops_m = place_m.norm(dim=-1) * (users_m - place_m).norm(dim=-1)
    return blocked.replace(gain_cascade=(0.25**2 / hops_m) ** 2)


x_m = torch.tensor(30.0, dtype=torch.float64, requires_grad=True)
surface, loss = st.StarRIS(blocked.num_elements), st.SumSELoss()
optimizer = torch.optim.Adam([{"params": surface.parameters()}, {"params": x_m, "lr": 0.3}], lr=0.1)
for _ in range(300):
    optimizer.zero_grad()
    loss(with_surface_at(x_m), surface()).backward()
    optimizer.step()

grid_m = torch.arange(20, 70, 0.25, dtype=torch.float64)
best_se, best = st.solve(with_surface_at(grid_m), objective="sum").sum_se.max(0)
print(f"gradient: x = {x_m:.2f} m, {st.sum_se(with_surface_at(x_m), surface()):.4f} bit/s/Hz")
print(f"grid:     x = {grid_m[best]:.2f} m, {best_se:.4f} bit/s/Hz")
