"""Statistical channel state information (CSI), and the channel draws and estimates that follow.

The package uses these symbols; docs/model.md and docs/line-of-sight.md give the theory.

    M, N, K     the numbers of base station antennas, surface elements and users
    h_k         user k's channel, h_k = d_k + G Φ_k q_k, of length M
    d_k         the direct link, with gain a_k and correlation R_bs,k
    G           the link from base station to surface, M×N, with correlations R_bs and R_ris
    q_k         the link from surface to user, with correlation R_ris,k and both hops' gain b_k
    v, Φ_k      the surface's coefficients on one side, and diag(v) for the side of user k
    κ           a link's Rician factor: the power of its line of sight over that of the rest
    Ḡ, d̄_k      the lines of sight of G and d_k; a bar marks a mean
    σ², P, ρ    the noise power, each user's pilot power, and the total downlink power
    τ, τ_c      the lengths of the pilot and of the coherence block, in symbols
    e           the noise variance on a received pilot, σ²/(τP)

A case is one set of statistics, and a batch holds several cases.
"""
