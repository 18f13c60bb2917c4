/* EVENTHANDLER(9). An event is any name. Its handlers run by priority, and then oldest first. */
#ifndef BUSDMA_SYS_EVENTHANDLER_H
#define BUSDMA_SYS_EVENTHANDLER_H

#include <busdma/base.h>

typedef struct eventhandler_entry *eventhandler_tag;
typedef void (*shutdown_fn)(void *arg, int howto);

#define EVENTHANDLER_PRI_FIRST 0
#define EVENTHANDLER_PRI_ANY 10000
#define EVENTHANDLER_PRI_LAST 20000
#define SHUTDOWN_PRI_FIRST EVENTHANDLER_PRI_FIRST
#define SHUTDOWN_PRI_DEFAULT EVENTHANDLER_PRI_ANY
#define SHUTDOWN_PRI_LAST EVENTHANDLER_PRI_LAST

/* A walk over an event's handlers. It starts as zeros but for the name, and must be taken to its end. */
struct busdma_event_walk {
	const char *event;
	void (*func)(void);
	void *arg;
	uintptr_t walk_private[4];
};

/* The name must last as long as the handler. */
BUSDMA_API eventhandler_tag busdma_event_add(const char *event, void (*func)(void), void *arg,
    int priority);
BUSDMA_API void busdma_event_deregister(eventhandler_tag tag);
/* Sets `func` and `arg` to the next handler to call, or returns 0. */
BUSDMA_API int busdma_event_next(struct busdma_event_walk *walk);

/* Gives the type of an event's handlers. Only EVENTHANDLER_INVOKE needs it. */
#define EVENTHANDLER_DECLARE(name, type) typedef type busdma_handler_of_##name
/* NULL if `func` is, or if memory has run out. */
#define EVENTHANDLER_REGISTER(name, func, arg, priority) \
	busdma_event_add(#name, (void (*)(void))(func), (arg), (priority))
/* It waits while another thread runs the handler. */
#define EVENTHANDLER_DEREGISTER(name, tag) busdma_event_deregister(tag)
#define EVENTHANDLER_INVOKE(name, ...) __extension__({					\
	struct busdma_event_walk busdma_walk = { #name, NULL, NULL, { 0 } };		\
	while (busdma_event_next(&busdma_walk))						\
		((busdma_handler_of_##name)busdma_walk.func)(busdma_walk.arg, ##__VA_ARGS__);	\
})

EVENTHANDLER_DECLARE(shutdown_pre_sync, shutdown_fn);
EVENTHANDLER_DECLARE(shutdown_post_sync, shutdown_fn);
EVENTHANDLER_DECLARE(shutdown_final, shutdown_fn);

/* The shutdown events, by number. */
enum {
	busdma_event_shutdown_pre_sync,
	busdma_event_shutdown_post_sync,
	busdma_event_shutdown_final
};

BUSDMA_API eventhandler_tag busdma_event_register(int event, shutdown_fn func, void *arg,
    int priority);
BUSDMA_API void busdma_event_invoke(int event, int howto);

#endif
