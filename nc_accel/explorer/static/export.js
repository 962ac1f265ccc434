// `nc-accel export` replaces this file with one that holds a model.
"use strict";
const EXPORTED = null;
