#include "kernel.h"

__asm__(".globl _start\n_start: xor %ebp, %ebp\n call boot");

extern void (*const __init_array_start[])(void), (*const __init_array_end[])(void);

static void
system_call(long number, long first, const void *second, size_t third)
{
	__asm__ volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(third) : "rcx", "r11", "memory");
}

void
print_line(const char *line)
{
	system_call(1, 1, line, strlen(line));
	system_call(1, 1, "\n", 1);
}

static _Noreturn void
power_off(int status)
{
	for (;;)
		system_call(60, status, NULL, 0);
}

void
die(const char *message)
{
	print_line(message);
	power_off(1);
}

static __attribute__((used)) void
boot(void)
{
	size_t bytes = (uintptr_t)__init_array_end - (uintptr_t)__init_array_start;

	for (size_t i = 0; i < bytes / sizeof(__init_array_start[0]); i++)
		__init_array_start[i]();
	kernel_main();
	power_off(0);
}

void *
memmove(void *to, const void *from, size_t len)
{
	for (size_t i = 0; i < len; i++) {
		size_t at = (uintptr_t)to < (uintptr_t)from ? i : len - 1 - i;

		((volatile char *)to)[at] = ((const char *)from)[at];
	}
	return (to);
}

void *
memcpy(void *to, const void *from, size_t len)
{
	return (memmove(to, from, len));
}

void *
memset(void *to, int byte, size_t len)
{
	while (len-- > 0)
		((volatile char *)to)[len] = (char)byte;
	return (to);
}

int
memcmp(const void *left, const void *right, size_t len)
{
	int difference = 0;

	for (size_t i = 0; i < len && difference == 0; i++)
		difference = ((const unsigned char *)left)[i] - ((const unsigned char *)right)[i];
	return (difference);
}

int
bcmp(const void *left, const void *right, size_t len)
{
	return (memcmp(left, right, len));
}

size_t
strlen(const char *text)
{
	size_t len = 0;

	while (text[len] != '\0')
		len++;
	return (len);
}

/* It knows %s, and %d for one digit. */
int
vsnprintf(char *buffer, size_t size, const char *fmt, va_list ap)
{
	size_t len = 0;

	for (; *fmt != '\0'; fmt++) {
		char single[2] = { *fmt, '\0' };

		if (single[0] == '%' && *++fmt == 'd')
			single[0] = (char)('0' + va_arg(ap, int));
		const char *text = single[0] == '%' ? va_arg(ap, const char *) : single;
		while (*text != '\0' && len + 1 < size)
			buffer[len++] = *text++;
	}
	buffer[len] = '\0';
	return ((int)len);
}
