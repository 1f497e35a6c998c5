// Tells Python which of the builds this processor can run.

// 2 for AVX-512, 1 for AVX2 with FMA, and 0 for the baseline.
extern "C" __attribute__((visibility("default"))) int jaxinv_instruction_level() {
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  const bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                          __builtin_cpu_supports("avx512vl");
  return has_avx512 ? 2 : 1;
#else
  return 0;
#endif
}
