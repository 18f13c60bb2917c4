/* The host's header, and FreeBSD's spellings of compiler attributes. */
#ifndef BUSDMA_KIT_SYS_CDEFS_H
#define BUSDMA_KIT_SYS_CDEFS_H

#include_next <sys/cdefs.h>

#define __aligned(bytes) __attribute__((__aligned__(bytes)))
#define __dead2 __attribute__((__noreturn__))
#define __noinline __attribute__((__noinline__))
#define __packed __attribute__((__packed__))
#define __pure __attribute__((__pure__))
#define __pure2 __attribute__((__const__))
#define __section(name) __attribute__((__section__(name)))
#define __unused __attribute__((__unused__))
#define __used __attribute__((__used__))
#define __diagused
#define __exclusive_cache_line __aligned(64)
#define __read_frequently
#define __read_mostly
/* The kernel's printf has conversions that the compiler would warn of. */
#define __printflike(format, first)

#define __predict_true(condition) __builtin_expect(!!(condition), 1)
#define __predict_false(condition) __builtin_expect(!!(condition), 0)
#define __compiler_membar() __asm__ __volatile__("" : : : "memory")
#define __unreachable() __builtin_unreachable()

#define __offsetof(type, field) __builtin_offsetof(type, field)
#define __rangeof(type, start, end) (__offsetof(type, end) - __offsetof(type, start))
#define __containerof(pointer, type, field) \
	((type *)(void *)(__DEQUALIFY(char *, pointer) - __offsetof(type, field)))
#define __DEQUALIFY(type, pointer) ((type)(__UINTPTR_TYPE__)(const volatile void *)(pointer))
#define __DECONST(type, pointer) __DEQUALIFY(type, pointer)
#define __DEVOLATILE(type, pointer) __DEQUALIFY(type, pointer)
#define __XSTRING(text) __STRING(text)

/* For a macro at file scope that has nothing to define. It takes up the semicolon. */
#define BUSDMA_KIT_NOTHING struct busdma_kit_nothing
#define __FBSDID(text) BUSDMA_KIT_NOTHING

#if defined(__x86_64__) || defined(__i386__)
#define __NO_STRICT_ALIGNMENT
#endif

#endif
