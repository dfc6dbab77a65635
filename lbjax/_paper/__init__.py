"""The paper's estimators and criteria. With pᵢ ∝ 1 / ω(Yᵢ), its μ̂ĉ/n is Σ pᵢ² throughout.

    §2      Jones's estimator                estimators.jones
    §2      Cox's distribution function      estimators.cox_cdf
    §2      h_AMISE                          plug_in.amise_bandwidth
    §2.1    the two resampling densities     pilot.build_pilot
    §2.1    MISE*                            bootstrap.mise
    §3.1    the rule of thumb                plug_in.rule_of_thumb
    §3.2    CV(h)                            criteria.cv
    §3.3    R(f̂″) and the pilot g₀           criteria.derivative_roughness, plug_in.pilot_formula

The theorems on MSE and AMISE are in `lbjax.theory`. How sums are taken quickly is in `_sums`.
"""
