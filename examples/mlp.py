"""An MLP on statistics, for two users on each side and any numbers of antennas and elements.

It reads all four users at once, and weights the beams that point at them. Since it does not see
what the sum of those beams gives each user, graph_network.py does better.
"""

import torch
from torch import nn

import starris_torch as st


class MLP(nn.Module):
    def __init__(self, users=4, width=256, directions=4):
        super().__init__()
        self.directions = directions
        self.layers = nn.Sequential(
            nn.Linear(users * (24 + directions), width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, users * (directions + 1)),
        )

    def forward(self, csi):
        beams, snr = st.cascaded_beams(csi, self.directions)  # [B, K, D, N] and [B, K, D]
        inputs = torch.cat((st.features(csi), snr.log1p() / 5), -1).flatten(1)
        outputs = self.layers(inputs).unflatten(-1, (csi.num_users, -1))
        weights, logits = outputs[..., :-1], outputs[..., -1]
        on_side = torch.tensor([[s == side for s in csi.side] for side in "tr"]).to(beams)  # [2, K]
        v = on_side @ (weights[..., None] * beams).sum(2)  # [B, 2, N]
        return st.Design.from_coefficients(v, power_share=logits.softmax(-1))


if __name__ == "__main__":
    torch.manual_seed(0)
    changes = {"cases.users_per_side": 2, "training.steps": 3000}
    print(st.train(MLP(), "shopfront", changes=changes))
