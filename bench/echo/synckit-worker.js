import { runAsWorker } from 'synckit';
import { echo } from './module.js';

runAsWorker(echo);
