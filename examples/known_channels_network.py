"""A graph network on known channels, for any numbers of users, antennas and elements.

Each node is a user. Each layer chooses the users' powers and weights, and then moves the design
along the gradient of the weighted sum SE. Training also works on a file, such as "mine.mat".
"""

import torch
from torch import nn

import starris_torch as st


class KnownChannelsNetwork(nn.Module):
    def __init__(self, width=32, depth=12):
        super().__init__()
        self.first, self.norm = nn.Parameter(torch.zeros(width)), nn.LayerNorm(width)
        self.layers = nn.ModuleList(
            nn.Sequential(nn.Linear(3 * width + 4, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(depth)
        )
        self.decide = nn.Linear(width, 3, bias=False)
        nn.init.zeros_(self.decide.weight)  # so training starts from plain gradient ascent

    def forward(self, csi):
        if csi.G is None:
            raise st.InputError("it needs known channels, as the config known has")
        profiles, K = st.phase_profiles(csi), csi.num_users  # [B, K, N]
        scale = (csi.downlink_power_w / csi.noise_power_w).sqrt().view(-1, 1, 1)
        G, q, d = (x.to(profiles) for x in (csi.G, scale * csi.q, scale * csi.d))  # σ² = ρ = 1
        on_side = torch.tensor([[s == side for s in csi.side] for side in "tr"]).to(q)  # [2, K]
        side_mean = (on_side.T @ on_side / (on_side.sum(-1) @ on_side)).real  # [K, K]
        v, step, nodes = on_side @ profiles, 0, self.first.expand(len(q), K, -1)
        logits = torch.zeros_like(nodes[..., 0])

        for number, layer in enumerate(self.layers, 1):
            v = v / v.norm(dim=1, keepdim=True).clamp_min(1e-6)  # each element's energy is 1
            root = (logits.log_softmax(-1) / 2).exp()  # of the power shares
            h = root[..., None] * (d + (q * (on_side.T @ v)) @ G.mT)  # [B, K, M]
            C = torch.linalg.inv(h @ h.mH + torch.eye(K).to(h))
            se = -C.diagonal(dim1=1, dim2=2).real.log()  # under the optimal precoder, in nats
            seen = (se / 3, root, h.norm(dim=-1).log1p() / 2, d.norm(dim=-1).log1p() / 2)
            own = self.norm(nodes)
            others = (side_mean @ own, own.amax(1, keepdim=True).expand_as(own))
            nodes = nodes + layer(torch.cat((own, *others, torch.stack(seen, -1).detach()), -1))
            log_weight, log_length, more_power = (0.3 * self.decide(self.norm(nodes))).unbind(-1)

            by_user = (C * (log_weight + se).exp()[:, None]) @ C @ h @ G.conj()
            gradient = on_side @ (root[..., None] * q.conj() * by_user)  # [B, 2, N]
            size = gradient.norm(dim=(1, 2)).clamp_min(1e-20) / csi.num_elements**0.5
            step = step / 2 + gradient * (log_length.mean(1).exp() / size / number)[:, None, None]
            v, logits = v + step, logits + more_power
        return st.Design.from_coefficients(v, power_share=logits.softmax(-1))


if __name__ == "__main__":
    torch.manual_seed(0)
    print(st.train(KnownChannelsNetwork(), "known", changes={"training.steps": 3000}))
