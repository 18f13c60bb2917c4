/*
 * What code that is compiled with -fsanitize=thread calls, in place of that sanitizer's runtime. It passes
 * each read, write and fence on to the checker.
 */
#include <stdbool.h>

#include <busdma/base.h>

#define READ(address, len) busdma_sim_access(address, len, 0, __builtin_return_address(0))
#define WRITE(address, len) busdma_sim_access(address, len, 1, __builtin_return_address(0))

void
__tsan_init(void)
{
	busdma_sim_instrument();
}

#define IGNORED(name) void __tsan_##name(void) {}
IGNORED(func_entry)
IGNORED(func_exit)
IGNORED(vptr_read)
IGNORED(vptr_update)
IGNORED(ignore_thread_begin)
IGNORED(ignore_thread_end)
IGNORED(atomic_signal_fence)

#define ACCESS(manner, size)								\
	void __tsan_##manner##read##size(const void *p) { READ(p, size); }		\
	void __tsan_##manner##write##size(const void *p) { WRITE(p, size); }
#define ACCESSES(size) ACCESS(, size) ACCESS(unaligned_, size)
ACCESSES(1)
ACCESSES(2)
ACCESSES(4)
ACCESSES(8)
ACCESSES(16)

void
__tsan_read_range(const void *p, size_t len)
{
	READ(p, len);
}

void
__tsan_write_range(const void *p, size_t len)
{
	WRITE(p, len);
}

static void
order(int wanted)
{
	if (wanted != __ATOMIC_RELAXED)
		busdma_sim_barrier();
}

void
__tsan_atomic_thread_fence(int wanted)
{
	order(wanted);
	__atomic_thread_fence(__ATOMIC_SEQ_CST);
}

#define UPDATE(bits, name, builtin)							\
	uint##bits##_t									\
	__tsan_atomic##bits##_##name(volatile uint##bits##_t *p, uint##bits##_t value, int wanted) \
	{										\
		order(wanted);								\
		WRITE(p, sizeof(*p));							\
		return (__atomic_##builtin(p, value, __ATOMIC_SEQ_CST));		\
	}
#define COMPARE(bits, name)								\
	bool										\
	__tsan_atomic##bits##_compare_exchange_##name(volatile uint##bits##_t *p, uint##bits##_t *old, \
	    uint##bits##_t value, int wanted)						\
	{										\
		order(wanted);								\
		WRITE(p, sizeof(*p));							\
		return (__atomic_compare_exchange_n(p, old, value, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST)); \
	}
#define ATOMICS(bits)									\
	UPDATE(bits, store, exchange_n)							\
	UPDATE(bits, exchange, exchange_n)						\
	UPDATE(bits, fetch_add, fetch_add)						\
	UPDATE(bits, fetch_sub, fetch_sub)						\
	UPDATE(bits, fetch_and, fetch_and)						\
	UPDATE(bits, fetch_or, fetch_or)						\
	UPDATE(bits, fetch_xor, fetch_xor)						\
	UPDATE(bits, fetch_nand, fetch_nand)						\
	COMPARE(bits, strong)								\
	COMPARE(bits, weak)								\
	uint##bits##_t									\
	__tsan_atomic##bits##_compare_exchange_val(volatile uint##bits##_t *p, uint##bits##_t old, \
	    uint##bits##_t value, int wanted)						\
	{										\
		__tsan_atomic##bits##_compare_exchange_strong(p, &old, value, wanted);	\
		return (old);								\
	}										\
	uint##bits##_t									\
	__tsan_atomic##bits##_load(const volatile uint##bits##_t *p, int wanted)	\
	{										\
		READ(p, sizeof(*p));							\
		uint##bits##_t value = __atomic_load_n(p, __ATOMIC_SEQ_CST);		\
		order(wanted);								\
		return (value);								\
	}
ATOMICS(8)
ATOMICS(16)
ATOMICS(32)
ATOMICS(64)

/* The C library is not instrumented, so the linker sends these calls here. Newer versions of clang do so themselves. */
void *__real_memmove(void *to, const void *from, size_t len);
void *__real_memset(void *to, int byte, size_t len);
int __real_memcmp(const void *a, const void *b, size_t len);

#define COPY(name)									\
	void *										\
	name(void *to, const void *from, size_t len)					\
	{										\
		READ(from, len);							\
		WRITE(to, len);								\
		return (__real_memmove(to, from, len));					\
	}
#define FILL(name)									\
	void *										\
	name(void *to, int byte, size_t len)						\
	{										\
		WRITE(to, len);								\
		return (__real_memset(to, byte, len));					\
	}
COPY(__wrap_memcpy)
COPY(__wrap_memmove)
COPY(__tsan_memcpy)
COPY(__tsan_memmove)
FILL(__wrap_memset)
FILL(__tsan_memset)

void
__wrap_bcopy(const void *from, void *to, size_t len)
{
	READ(from, len);
	WRITE(to, len);
	__real_memmove(to, from, len);
}

int
__wrap_memcmp(const void *a, const void *b, size_t len)
{
	READ(a, len);
	READ(b, len);
	return (__real_memcmp(a, b, len));
}
