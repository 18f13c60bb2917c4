/* queue(3): the host's header, and the macros that FreeBSD has added since. */
#ifndef BUSDMA_KIT_SYS_QUEUE_H
#define BUSDMA_KIT_SYS_QUEUE_H

#include <sys/cdefs.h>
#include_next <sys/queue.h>

#define SLIST_FOREACH_SAFE(item, head, field, next) \
	for ((item) = SLIST_FIRST(head); (item) != NULL && ((next) = SLIST_NEXT(item, field), 1); (item) = (next))
#define STAILQ_FOREACH_SAFE(item, head, field, next) \
	for ((item) = STAILQ_FIRST(head); (item) != NULL && ((next) = STAILQ_NEXT(item, field), 1); (item) = (next))
#define LIST_FOREACH_SAFE(item, head, field, next) \
	for ((item) = LIST_FIRST(head); (item) != NULL && ((next) = LIST_NEXT(item, field), 1); (item) = (next))
#define TAILQ_FOREACH_SAFE(item, head, field, next) \
	for ((item) = TAILQ_FIRST(head); (item) != NULL && ((next) = TAILQ_NEXT(item, field), 1); (item) = (next))
#define TAILQ_FOREACH_REVERSE_SAFE(item, head, headname, field, previous)	\
	for ((item) = TAILQ_LAST(head, headname);				\
	    (item) != NULL && ((previous) = TAILQ_PREV(item, headname, field), 1); (item) = (previous))

#define SLIST_REMOVE_AFTER(item, field) \
	(SLIST_NEXT(item, field) = SLIST_NEXT(SLIST_NEXT(item, field), field))

#define STAILQ_LAST(head, type, field) \
	(STAILQ_EMPTY(head) ? NULL : __containerof((head)->stqh_last, struct type, field.stqe_next))

#define STAILQ_SWAP(one, other, type) do {					\
	STAILQ_HEAD(, type) held = STAILQ_HEAD_INITIALIZER(held);		\
										\
	STAILQ_CONCAT(&held, one);						\
	STAILQ_CONCAT(one, other);						\
	STAILQ_CONCAT(other, &held);						\
} while (0)

#define TAILQ_SWAP(one, other, type, field) do {				\
	TAILQ_HEAD(, type) held = TAILQ_HEAD_INITIALIZER(held);			\
										\
	TAILQ_CONCAT(&held, one, field);					\
	TAILQ_CONCAT(one, other, field);					\
	TAILQ_CONCAT(other, &held, field);					\
} while (0)

/* FreeBSD 12 and 13 walk an interface's addresses with this. */
#define CK_STAILQ_FOREACH TAILQ_FOREACH

#endif
