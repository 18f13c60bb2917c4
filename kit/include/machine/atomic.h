/* atomic(9). Every operation is sequentially consistent, whatever its name asks for. */
#ifndef BUSDMA_KIT_MACHINE_ATOMIC_H
#define BUSDMA_KIT_MACHINE_ATOMIC_H

#include <sys/types.h>

#include <busdma/space.h>

/* Drivers use all of these towards their devices. */
#define mb() busdma_device_fence()
#define rmb() mb()
#define wmb() mb()
#define atomic_thread_fence_acq() mb()
#define atomic_thread_fence_rel() mb()
#define atomic_thread_fence_acq_rel() mb()
#define atomic_thread_fence_seq_cst() mb()

/* Those that come plain, and with acq_ or rel_ at the start of the suffix. `before` comes before each write. */
#define BUSDMA_KIT_ATOMIC_ORDERED(suffix, type, before)					\
	static inline void								\
	atomic_add_##suffix(volatile type *p, type value)				\
	{										\
		before;									\
		__atomic_fetch_add(p, value, __ATOMIC_SEQ_CST);				\
	}										\
	static inline void								\
	atomic_subtract_##suffix(volatile type *p, type value)				\
	{										\
		before;									\
		__atomic_fetch_sub(p, value, __ATOMIC_SEQ_CST);				\
	}										\
	static inline void								\
	atomic_set_##suffix(volatile type *p, type bits)				\
	{										\
		before;									\
		__atomic_fetch_or(p, bits, __ATOMIC_SEQ_CST);				\
	}										\
	static inline void								\
	atomic_clear_##suffix(volatile type *p, type bits)				\
	{										\
		before;									\
		__atomic_fetch_and(p, (type)~bits, __ATOMIC_SEQ_CST);			\
	}										\
	static inline int								\
	atomic_fcmpset_##suffix(volatile type *p, type *old, type value)		\
	{										\
		before;									\
		return (__atomic_compare_exchange_n(p, old, value, false,		\
		    __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST));				\
	}										\
	static inline int								\
	atomic_cmpset_##suffix(volatile type *p, type old, type value)			\
	{										\
		return (atomic_fcmpset_##suffix(p, &old, value));			\
	}										\
	static inline type								\
	atomic_load_##suffix(const volatile type *p)					\
	{										\
		return (__atomic_load_n(p, __ATOMIC_SEQ_CST));				\
	}										\
	static inline void								\
	atomic_store_##suffix(volatile type *p, type value)				\
	{										\
		before;									\
		__atomic_store_n(p, value, __ATOMIC_SEQ_CST);				\
	}

#define BUSDMA_KIT_ATOMIC(suffix, type)							\
	BUSDMA_KIT_ATOMIC_ORDERED(suffix, type, (void)0)					\
	BUSDMA_KIT_ATOMIC_ORDERED(acq_##suffix, type, (void)0)				\
	BUSDMA_KIT_ATOMIC_ORDERED(rel_##suffix, type, busdma_sim_barrier())		\
	static inline type								\
	atomic_fetchadd_##suffix(volatile type *p, type value)				\
	{										\
		return (__atomic_fetch_add(p, value, __ATOMIC_SEQ_CST));		\
	}										\
	static inline type								\
	atomic_swap_##suffix(volatile type *p, type value)				\
	{										\
		return (__atomic_exchange_n(p, value, __ATOMIC_SEQ_CST));		\
	}										\
	static inline type								\
	atomic_readandclear_##suffix(volatile type *p)					\
	{										\
		return (atomic_swap_##suffix(p, 0));					\
	}										\
	static inline int								\
	atomic_testandset_##suffix(volatile type *p, u_int bit)				\
	{										\
		type mask = (type)1 << bit % (8 * sizeof(type));			\
											\
		return ((__atomic_fetch_or(p, mask, __ATOMIC_SEQ_CST) & mask) != 0);	\
	}										\
	static inline int								\
	atomic_testandclear_##suffix(volatile type *p, u_int bit)			\
	{										\
		type mask = (type)1 << bit % (8 * sizeof(type));			\
											\
		return ((__atomic_fetch_and(p, (type)~mask, __ATOMIC_SEQ_CST) & mask) != 0); \
	}

BUSDMA_KIT_ATOMIC(int, u_int)
BUSDMA_KIT_ATOMIC(long, u_long)
BUSDMA_KIT_ATOMIC(ptr, uintptr_t)
BUSDMA_KIT_ATOMIC(8, uint8_t)
BUSDMA_KIT_ATOMIC(16, uint16_t)
BUSDMA_KIT_ATOMIC(32, uint32_t)
BUSDMA_KIT_ATOMIC(64, uint64_t)

#endif
