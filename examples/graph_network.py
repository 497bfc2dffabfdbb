"""A graph network on statistics, for any numbers of users, antennas and elements.

Each node is a beam: one user, served from one direction of the base station's link. The design is
a weighted sum of the beams. Each layer sees how much of each beam it contains, and corrects that.
"""

import torch
from torch import nn

import starris_torch as st


class GraphNetwork(nn.Module):
    def __init__(self, width=64, depth=6, directions=4):
        super().__init__()
        self.directions = directions
        self.embed, self.norm = nn.Linear(24 + 1, width), nn.LayerNorm(width)
        self.layers = nn.ModuleList(
            nn.Sequential(nn.Linear(4 * width + 2, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(depth)
        )
        self.decide = nn.ModuleList(nn.Linear(width, 2) for _ in range(depth))
        self.power = nn.Linear(width, 1)

    def forward(self, csi):
        beams, snr = st.cascaded_beams(csi, self.directions)  # [B, K, D, N] and [B, K, D]
        users = st.features(csi)[:, :, None].expand(*snr.shape, -1)
        nodes = self.embed(torch.cat((users, snr.log1p()[..., None] / 5), -1))  # [B, K, D, width]
        on_side = torch.tensor([[s == side for s in csi.side] for side in "tr"]).to(beams)  # [2, K]
        side_mean = (on_side.T @ on_side / (on_side.sum(-1) @ on_side)).real  # [K, K]
        v = on_side @ beams[:, :, 0]  # [B, 2, N]

        for layer, decide in zip(self.layers, self.decide, strict=True):
            v = v / v.norm(dim=1, keepdim=True).clamp_min(1e-6)  # each element's energy is 1
            amount = (beams.conj() * (on_side.T @ v)[:, :, None]).mean(-1)  # of each beam in v
            seen = torch.stack((2 * amount.abs(), (snr * amount.abs() ** 2).log1p() / 5), -1)

            # Each node hears from its user, from its side, and from its direction.
            own = self.norm(nodes)
            user = own.amax(2)
            others = (user[:, :, None], (side_mean @ user)[:, :, None], own.amax(1, keepdim=True))
            nodes = nodes + layer(torch.cat((*torch.broadcast_tensors(own, *others), seen), -1))

            add, scale = decide(self.norm(nodes)).unbind(-1)
            change = amount * (scale + add / (amount.abs() + 0.03))
            v = v + on_side @ (change[..., None] * beams).sum(2)
        shares = self.power(self.norm(nodes).amax(2))[..., 0].softmax(-1)
        return st.Design.from_coefficients(v, power_share=shares)


if __name__ == "__main__":
    torch.manual_seed(0)
    print(st.train(GraphNetwork(), "shopfront", changes={"training.steps": 3000}))
