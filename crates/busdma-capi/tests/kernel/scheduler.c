#include "kernel.h"

#define THREADS 32
#define STACK (256 << 10)

static struct context {
	struct busdma_task task;
	enum { UNUSED, RUNNABLE, PARKED } state;
	int token;
	uint64_t deadline;
	void *stack_pointer;
	void (*entry)(void *);
	void *arg;
} contexts[THREADS] = { { .state = RUNNABLE } }, *running = contexts;

static _Alignas(16) char stacks[THREADS][STACK];
static uint64_t clock;
static uintptr_t masked;

void switch_stacks(void **save, void *resume);
__asm__(".text\nswitch_stacks:\n"
    " push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15\n"
    " mov %rsp, (%rdi); mov %rsi, %rsp\n"
    " pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; ret");

static void
schedule(void)
{
	for (;;) {
		uint64_t earliest = BUSDMA_FOREVER;

		for (int i = 1; i <= THREADS; i++) {
			struct context *next = &contexts[(running - contexts + i) % THREADS], *last = running;

			if (next->state == RUNNABLE || (next->state == PARKED && next->deadline <= clock)) {
				next->state = RUNNABLE;
				running = next;
				if (next != last)
					switch_stacks(&last->stack_pointer, next->stack_pointer);
				return;
			}
			if (next->state == PARKED && next->deadline < earliest)
				earliest = next->deadline;
		}
		CHECK(earliest != BUSDMA_FOREVER);
		clock = earliest;
	}
}

static void
first_frame(void)
{
	running->entry(running->arg);
	running->state = UNUSED;
	schedule();
}

static int
spawn(void (*entry)(void *), void *arg, const char *name, size_t stack_size)
{
	(void)name;
	for (int i = 1; i < THREADS && stack_size <= STACK; i++) {
		uintptr_t *top = (uintptr_t *)(void *)(stacks[i] + STACK);

		if (contexts[i].state != UNUSED)
			continue;
		/* What switch_stacks() pops: six registers, and where to go. */
		top[-2] = (uintptr_t)first_frame;
		contexts[i] = (struct context){ .state = RUNNABLE, .stack_pointer = top - 8,
			.entry = entry, .arg = arg };
		return (0);
	}
	return (ENOMEM);
}

static struct busdma_task *
current(void)
{
	return (&running->task);
}

static void
park(uint64_t deadline)
{
	CHECK(!masked);
	if (!running->token) {
		running->state = PARKED;
		running->deadline = deadline;
		schedule();
	}
	running->token = 0;
}

static void
unpark(struct busdma_task *task)
{
	struct context *context = (struct context *)(void *)task;

	CHECK(masked && context->state != UNUSED);
	context->token = 1;
	context->state = RUNNABLE;
}

static uint64_t
now(void)
{
	return (++clock);
}

static uintptr_t
mask_interrupts(void)
{
	return (masked++);
}

static void
restore_interrupts(uintptr_t saved)
{
	CHECK(--masked == saved);
}

int
interrupts_are_masked(void)
{
	return (masked != 0);
}

void
add_scheduler(struct busdma_host *host)
{
	host->spawn = spawn;
	host->current = current;
	host->park = park;
	host->unpark = unpark;
	host->now = now;
	host->mask_interrupts = mask_interrupts;
	host->restore_interrupts = restore_interrupts;
}
