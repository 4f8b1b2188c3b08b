/* The few things that Cython cannot say portably. */
#ifndef VARCE_PLATFORM_H
#define VARCE_PLATFORM_H

#if defined(_WIN32)
#include <windows.h>
#define varce_yield() SwitchToThread()
#else
#include <sched.h>
#define varce_yield() sched_yield()
#endif

#if defined(_MSC_VER)
#include <intrin.h>
#define varce_prefetch(base, bytes) ((void)0)
#define varce_try_lock(flag) (!_InterlockedExchange(flag, 1))
#define varce_unlock(flag) _InterlockedExchange(flag, 0)
#else
#include <stdint.h>
/* Integer arithmetic, since the address may lie beyond the array. */
#define varce_prefetch(base, bytes) __builtin_prefetch((const void *)((uintptr_t)(base) + (bytes)))
#define varce_try_lock(flag) (!__atomic_exchange_n(flag, 1, __ATOMIC_ACQUIRE))
#define varce_unlock(flag) __atomic_store_n(flag, 0, __ATOMIC_RELEASE)
#endif

#if defined(__GNUC__) && defined(__x86_64__) && defined(__linux__)
#define VARCE_HAS_AVX2_VARIANT 1
#define varce_cpu_has_avx2() __builtin_cpu_supports("avx2")
/* Defined in avx2.c. */
__attribute__((visibility("hidden"))) int varce_feed_avx2(void *state, void *source);
__attribute__((visibility("hidden"))) void varce_sum_sheet_avx2(void *sheet);
__attribute__((visibility("hidden"))) void varce_sum_bins_avx2(void *bins);
#else
#define VARCE_HAS_AVX2_VARIANT 0
#define varce_cpu_has_avx2() 0
#define varce_feed_avx2 varce_feed
#define varce_sum_sheet_avx2 varce_sum_sheet
#define varce_sum_bins_avx2 varce_sum_bins
#endif

#endif
