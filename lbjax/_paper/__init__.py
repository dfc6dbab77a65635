"""Borrajo, González-Manteiga and Martínez-Miranda (2017), section by section.

Each value Yᵢ has the mass pᵢ = ω(Yᵢ)⁻¹ / Σⱼ ω(Yⱼ)⁻¹, where ω is the bias. The paper's μ̂ĉ/n is then
Σ pᵢ², one over the effective sample size, which the code calls `concentration`.

    §2      Jones's estimator and Cox's CDF     estimators.py
    §2      h_AMISE                             criteria.amise_bandwidth
    §2.1    the two smooth bootstraps           bootstrap.py
    §2.1    MISE*(h)                            criteria.mise
    §3.1    the rule of thumb                   selectors.select_by_rule_of_thumb
    §3.2    CV(h)                               criteria.cv, selectors.select_by_cv
    §3.3.1  R(f̂″) and its two pilots            criteria.roughness, selectors.select_by_plug_in
    §3.3.2  the minimiser of MISE*(h)           selectors.select_by_mise

A function whose name starts with `direct_` is a formula as the paper writes it. The fast form that
lbjax runs stands next to it, and the tests hold the two together. The theorems are in `theory`.
"""
