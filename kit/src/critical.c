/* critical(9). The host may preempt any thread, so each of the kit's processors has a lock. */
#include <sys/smp.h>

#include <pthread.h>

/* The host's kind of mutex, since the checker should not count it as one that the caller holds. */
static pthread_mutex_t processors[] = { PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER };
static _Thread_local int depth;

void
critical_enter(void)
{
	if (depth++ == 0)
		pthread_mutex_lock(&processors[curcpu]);
}

void
critical_exit(void)
{
	KASSERT(depth != 0, ("critical_exit() outside a critical section"));
	if (--depth == 0)
		pthread_mutex_unlock(&processors[curcpu]);
}
