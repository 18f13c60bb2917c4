/* Lets the checker hear of the compiler's fences, which it would otherwise report as missing barriers. */
#ifndef BUSDMA_FENCES_H
#define BUSDMA_FENCES_H

#include <busdma/base.h>

/* <stdatomic.h> is made of these. C++'s library is not for macros to change. */
#if defined(__GNUC__) && !defined(__cplusplus)
#define BUSDMA_UNLESS_RELAXED(order, call) ((order) == __ATOMIC_RELAXED ? (void)0 : busdma_sim_barrier(), call)
#define __sync_synchronize() (busdma_sim_barrier(), __sync_synchronize())
#define __sync_fetch_and_add(...) (busdma_sim_barrier(), __sync_fetch_and_add(__VA_ARGS__))
#define __sync_fetch_and_or(...) (busdma_sim_barrier(), __sync_fetch_and_or(__VA_ARGS__))
#define __atomic_thread_fence(order) BUSDMA_UNLESS_RELAXED(order, __atomic_thread_fence(order))
#define __atomic_store(p, v, order) BUSDMA_UNLESS_RELAXED(order, __atomic_store(p, v, order))
#define __atomic_store_n(p, v, order) BUSDMA_UNLESS_RELAXED(order, __atomic_store_n(p, v, order))
#define __atomic_exchange_n(p, v, order) BUSDMA_UNLESS_RELAXED(order, __atomic_exchange_n(p, v, order))
#define __atomic_fetch_add(p, v, order) BUSDMA_UNLESS_RELAXED(order, __atomic_fetch_add(p, v, order))
#define __atomic_fetch_and(p, v, order) BUSDMA_UNLESS_RELAXED(order, __atomic_fetch_and(p, v, order))
#define __atomic_fetch_or(p, v, order) BUSDMA_UNLESS_RELAXED(order, __atomic_fetch_or(p, v, order))
#define __atomic_fetch_xor(p, v, order) BUSDMA_UNLESS_RELAXED(order, __atomic_fetch_xor(p, v, order))
#define __atomic_exchange(p, v, old, order) BUSDMA_UNLESS_RELAXED(order, __atomic_exchange(p, v, old, order))
#define __c11_atomic_thread_fence(order) BUSDMA_UNLESS_RELAXED(order, __c11_atomic_thread_fence(order))
#define __c11_atomic_store(p, v, order) BUSDMA_UNLESS_RELAXED(order, __c11_atomic_store(p, v, order))
#define __c11_atomic_exchange(p, v, order) BUSDMA_UNLESS_RELAXED(order, __c11_atomic_exchange(p, v, order))
#define __c11_atomic_fetch_add(p, v, order) BUSDMA_UNLESS_RELAXED(order, __c11_atomic_fetch_add(p, v, order))
#define __c11_atomic_fetch_and(p, v, order) BUSDMA_UNLESS_RELAXED(order, __c11_atomic_fetch_and(p, v, order))
#define __c11_atomic_fetch_or(p, v, order) BUSDMA_UNLESS_RELAXED(order, __c11_atomic_fetch_or(p, v, order))
#define __c11_atomic_fetch_xor(p, v, order) BUSDMA_UNLESS_RELAXED(order, __c11_atomic_fetch_xor(p, v, order))
#endif

#endif
