/* What every header needs. The library's symbols all start with busdma_; FreeBSD's names are inline. */
#ifndef BUSDMA_BASE_H
#define BUSDMA_BASE_H

#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#if __STDC_HOSTED__
#include <errno.h>
#include <stdio.h>
#include <sys/types.h>
#elif !defined(EINVAL)
/* FreeBSD's numbers, for a kernel that has not defined its own by now. */
#define ESRCH 3
#define EINTR 4
#define EIO 5
#define EDEADLK 11
#define ENOMEM 12
#define EBUSY 16
#define EINVAL 22
#define EFBIG 27
#define EAGAIN 35
#define EWOULDBLOCK EAGAIN
#define EINPROGRESS 36
#endif

#ifdef __cplusplus
#define BUSDMA_API extern "C"
#else
#define BUSDMA_API extern
#endif
#define BUSDMA_INLINE static inline __attribute__((__unused__))
#define BUSDMA_NORETURN __attribute__((__noreturn__))
#define BUSDMA_PRINTF(fmt, first) __attribute__((__format__(__printf__, fmt, first)))

#ifndef BUSDMA_VSNPRINTF
#define BUSDMA_VSNPRINTF vsnprintf
#if !__STDC_HOSTED__
BUSDMA_API int vsnprintf(char *buffer, size_t size, const char *fmt, va_list ap);
#endif
#endif

/* The "file:line" that the checker names for a call. A kernel has no checker. */
#define BUSDMA_QUOTE_(text) #text
#define BUSDMA_QUOTE(text) BUSDMA_QUOTE_(text)
#if __STDC_HOSTED__
#define BUSDMA_SITE __FILE__ ":" BUSDMA_QUOTE(__LINE__)
#else
#define BUSDMA_SITE NULL
#endif

/* Those of loads and syncs lie in sections of their own, from which `busdma check` lists the ones that never ran. */
#if __STDC_HOSTED__ && defined(__ELF__) && defined(__GNUC__) && !defined(__cplusplus)
#define BUSDMA_SITE_IN(name) (__extension__({						\
	static const char busdma_site[] __attribute__((__section__(name))) = BUSDMA_SITE; \
	busdma_site;									\
}))
#else
#define BUSDMA_SITE_IN(name) BUSDMA_SITE
#endif
#define BUSDMA_LOAD_SITE BUSDMA_SITE_IN(".busdma.loads")
#define BUSDMA_SYNC_SITE BUSDMA_SITE_IN(".busdma.syncs")

/*
 * Calls on threads and mutexes pass their line beside their arguments: BUSDMA_AT(x) is x, and makes
 * this line that of the thread's next such call. The string must last for good.
 */
#if __STDC_HOSTED__
BUSDMA_API void busdma_at(const char *site);
#define BUSDMA_AT(value) (busdma_at(BUSDMA_SITE), (value))
#else
#define BUSDMA_AT(value) (value)
#endif

/* Tells the checker of a barrier that it cannot see, such as one in assembly. It orders nothing itself. */
#if __STDC_HOSTED__
BUSDMA_API void busdma_sim_barrier(void);
/* For the hooks of busdma-instrumented: the program is instrumented, and `code` is about to make this access. */
BUSDMA_API void busdma_sim_instrument(void);
BUSDMA_API void busdma_sim_access(const volatile void *address, size_t len, int writes, const void *code);
#else
#define busdma_sim_barrier() ((void)0)
#endif

/* Lets a pointer to a struct mtx_padalign stand for one to a struct mtx. */
struct mtx;
struct mtx_padalign;
#if defined(__cplusplus) || !defined(__GNUC__)
#define BUSDMA_MTX(m) (m)
#else
#define BUSDMA_MTX(m) (__extension__ _Generic((m), struct mtx_padalign *: (struct mtx *)(uintptr_t)(m), \
	const struct mtx_padalign *: (const struct mtx *)(uintptr_t)(m), default: (m)))
#endif

#ifndef PAGE_SIZE
#define PAGE_SIZE 4096
#endif

/* A kernel has its own. This is a function so that a program may still define the macro. */
#if __STDC_HOSTED__ && !defined(trunc_page)
BUSDMA_INLINE uint64_t
trunc_page(uint64_t address)
{
	return (address - address % PAGE_SIZE);
}
#endif

/* The library returns FreeBSD's error numbers. These three differ between systems. */
BUSDMA_INLINE int
busdma_errno(int error)
{
	switch (error) {
	case 11:
		return (EDEADLK);
	case 35:
		return (EAGAIN);
	case 36:
		return (EINPROGRESS);
	default:
		return (error);
	}
}

/* Prints the message and ends the program, or calls the kernel's panic. */
BUSDMA_API BUSDMA_NORETURN void busdma_panic(const char *message);

#endif
