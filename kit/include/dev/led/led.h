/* led(4) is accepted, and ignored. */
#ifndef BUSDMA_KIT_DEV_LED_LED_H
#define BUSDMA_KIT_DEV_LED_LED_H

typedef void led_t(void *arg, int on);

#define led_create(func, arg, name) ((void)(func), (void)(arg), (void)(name), (struct cdev *)NULL)
#define led_destroy(cdev) ((void)(cdev))

#endif
