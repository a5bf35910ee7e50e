"""The experiments of Lai, Meng and Li, "A Hybrid Discontinuous Galerkin Method with Isogeometric-Planewaves Coupling
for Periodic Full-Potential Electronic Structure Calculations", with each claim set beside what is measured."""
